"""Amortised NPE by the sbi package, with a permutation-invariant embedding, in its own environment.

python sbi_run.py TASK.npz DRAWS.npy

It prints the seconds from the start of training to the last draw.
"""

import contextlib
import sys
import time

import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import FCEmbedding, PermutationInvariantEmbedding
from sbi.utils import BoxUniform

DRAWS, WIDTH = 2000, 16


def trials(times: np.ndarray) -> torch.Tensor:
    """Each as its log time and its choice, which are of about unit size."""
    return torch.as_tensor(np.stack([np.log(abs(times)), np.sign(times)], axis=-1)).float()


def fit(task: dict[str, np.ndarray]) -> np.ndarray:
    torch.manual_seed(0)
    embedding = PermutationInvariantEmbedding(
        FCEmbedding(2, WIDTH, num_hiddens=40), WIDTH, aggregation_fn="mean", output_dim=WIDTH
    )
    density = posterior_nn("mdn", z_score_x="none", embedding_net=embedding)
    prior = BoxUniform(*torch.as_tensor(task["bounds"]).float().T)
    trainer = NPE(prior, density, show_progress_bars=False)
    trainer.append_simulations(torch.as_tensor(task["theta"]).float(), trials(task["times"]))
    trainer.train()
    posterior, observed = trainer.build_posterior(), trials(task["observed"])
    return np.array(
        [posterior.sample((DRAWS,), x[None], show_progress_bars=False) for x in observed]
    )


if __name__ == "__main__":
    started = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        np.save(sys.argv[2], fit(dict(np.load(sys.argv[1]))))
    print(time.perf_counter() - started)
