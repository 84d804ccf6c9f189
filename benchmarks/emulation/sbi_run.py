"""One sequential fit by the sbi package, with its defaults. It runs in sbi's own environment.

python sbi_run.py TASK METHOD SIMULATIONS SEED OBSERVED.npy DRAWS.npy

It prints the seconds from the first simulation to the last draw.
"""

import contextlib
import sys
import time
from typing import Any

import numpy as np
import torch
from sbi.inference import NLE, NPE
from sbi.utils import BoxUniform, RestrictedPrior, get_density_thresholder

ROUNDS, DRAWS = 5, 4000


def g_and_k(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    a, b, g, k = theta.T[..., None]
    z = rng.standard_normal((len(theta), 1000))
    values = a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z
    e1, e2, e3, e4, e5, e6, e7 = np.quantile(values, np.arange(1, 8) / 8, axis=1, method="hazen")
    spread = e6 - e2
    return np.column_stack([e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread])


def gaussian_linear_uniform(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(theta, np.sqrt(0.1))


def gaussian_mixture(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(theta, rng.choice([1, 0.1], (len(theta), 1)))


def two_moons(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(-np.pi / 2, np.pi / 2, len(theta))
    moon = rng.normal(0.1, 0.01, len(theta)) * np.array([np.cos(angle), np.sin(angle)])
    first, second = theta.T / np.sqrt(2)
    return (moon + np.array([0.25 - np.abs(first + second), second - first])).T


TASKS = {  # each with the corners of its uniform prior
    "g_and_k": (g_and_k, [-30, 0, 0, 0], [30] * 4),
    "gaussian_linear_uniform": (gaussian_linear_uniform, [-1] * 10, [1] * 10),
    "gaussian_mixture": (gaussian_mixture, [-10] * 2, [10] * 2),
    "two_moons": (two_moons, [-1] * 2, [1] * 2),
}


def fit(task: str, method: str, simulations: int, seed: int, observed: np.ndarray) -> np.ndarray:
    simulate, low, high = TASKS[task]
    rng, _ = np.random.default_rng(seed), torch.manual_seed(seed)

    def tensor(summaries: np.ndarray) -> Any:
        # Those of g-and-k span dozens of orders of magnitude, which sbi's z-scores cannot take.
        return torch.as_tensor(np.arcsinh(summaries) if task == "g_and_k" else summaries).float()

    prior = proposal = BoxUniform(torch.tensor(low).float(), torch.tensor(high).float())
    trainer = (NLE if method == "SNLE" else NPE)(prior, show_progress_bars=False)
    for _ in range(ROUNDS):
        theta = proposal.sample((simulations // ROUNDS,))
        rows = tensor(simulate(theta.double().numpy(), rng))
        trainer.append_simulations(
            theta, rows, **{"proposal": proposal} if method == "SNPE" else {}
        )
        trainer.train(**{"force_first_round_loss": True} if method == "TSNPE" else {})
        proposal = posterior = trainer.build_posterior().set_default_x(tensor(observed))
        if method == "TSNPE":
            inside = get_density_thresholder(posterior, 1e-4, 100_000)
            proposal = RestrictedPrior(prior, inside, posterior, sample_with="sir")
    return posterior.sample((DRAWS,)).numpy()


if __name__ == "__main__":
    task, method, simulations, seed, source, destination = sys.argv[1:]
    started = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        np.save(destination, fit(task, method, int(simulations), int(seed), np.load(source)))
    print(time.perf_counter() - started)
