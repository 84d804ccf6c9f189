"""The public kernel in a user's own loop, and parts that are written outside the package."""

import re
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsl
from jaxsl import likelihoods, mcmc, proposals, refresh
from tests.helpers import ROOT, TOY, assert_moments, assert_same, assert_toy, fit, fit_warned

DATA, START = [1.0, -2.0], {"x": jnp.zeros(2)}
WALK = proposals.RandomWalk(1.6)
slow = pytest.mark.slow


def scanned(kernel, theta=START, chains=16, steps=1200):
    """States and infos [chain, step]."""

    def chain(key):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (state._replace(bits=None), info)

        keys = jax.random.split(key, steps + 1)
        return jax.lax.scan(step, kernel.init(keys[0], theta), keys[1:])[1]

    return jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains)))


@cache
def page():
    """The code of docs/extending.md: each block, and the names that its parts define."""
    text = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    blocks, names = re.findall(r"```python\n(.*?)```", text, re.DOTALL), {"__name__": "page"}
    for block in blocks[:-1]:
        exec(block.partition("result = jaxsl.sample")[0], names)
    return blocks, names


@pytest.mark.parametrize(
    ("x64", "options"),
    [
        (False, {"refresh": refresh.Blocks(10), "proposal": WALK}),
        pytest.param(True, {"refresh": refresh.Blocks(10), "proposal": WALK}, marks=pytest.mark.ci),
        pytest.param(False, {"proposal": proposals.Haario()}, marks=slow),
        pytest.param(False, {"proposal": proposals.RobustAdaptive(0.3)}, marks=slow),
        pytest.param(True, {"refresh": refresh.CrankNicolson(0.8)}, marks=slow),
    ],
    ids=str,
)
def test_a_scan_of_steps_has_the_posterior(x64, options):
    with jax.enable_x64(x64):
        options = options | {"simulations_per_step": 37, "likelihood": "unbiased"}
        states, infos = scanned(mcmc.build_kernel(TOY, DATA, **options))
    assert states.theta["x"].dtype == (np.float64 if x64 else np.float32)
    assert_toy(states.theta["x"][:, 200:].astype(float), DATA, bias=0)
    moved = (np.diff(states.theta["x"], axis=1) != 0).any(2)
    np.testing.assert_array_equal(moved, infos.accepted[:, 1:])


def test_mcwm_estimates_afresh_even_where_the_chain_stays():
    states, infos = scanned(mcmc.build_kernel(TOY, DATA, proposal=WALK, mcwm=True))
    stayed = ~infos.accepted[:, 1:]
    assert stayed.mean() > 0.3 and (np.diff(states.log_likelihood)[stayed] != 0).mean() > 0.99
    assert_toy(states.theta["x"][:, 200:].astype(float), DATA, bias=0.08)  # it is not exact


@pytest.mark.ci
def test_a_float32_program_does_not_round_a_float64_model():
    """float32 has steps of 64 here, and the posterior's sd is 1."""
    model = jaxsl.Model(
        {"x": dist.Normal(1e9, 100.0)},
        lambda theta, key: jnp.array([1, 0]) * theta["x"] + jax.random.normal(key, (2,)),
        summarize=lambda y: y - jnp.array([1e9, 0]),
        dtype="float64",
    )
    kernel = mcmc.build_kernel(model, summaries=[7.0, 0.0], proposal=proposals.RandomWalk(2.0))
    _, infos = scanned(kernel, {"x": 1e9})
    assert_moments(infos.mean_summaries[:, 200:, :1].astype(float), 7, 1, bias=0.05)


def test_steps_are_pure_and_a_start_outside_the_prior_shows():
    model = TOY.replace(prior={"x": dist.Uniform(-5, 5).expand([2])})
    kernel, key = mcmc.build_kernel(model, DATA), jax.random.key(3)
    state = kernel.init(key, {"x": [0.5, 4.0]})
    np.testing.assert_allclose(state.theta["x"], [0.5, 4.0], rtol=1e-6)
    first, again, legacy = (kernel.step(x, state) for x in (key, key, jax.random.PRNGKey(3)))
    jax.tree.map(np.testing.assert_array_equal, (first, first), (again, legacy))
    with pytest.raises(ValueError, match="outside the prior"):
        kernel.init(key, {"x": [0.0, 6.0]})
    both = jax.vmap(kernel.init, (None, 0))(key, {"x": jnp.array([[0.0, 6.0], [0.0, 0.0]])})
    assert np.isnan(both.theta["x"]).tolist() == [[True, True], [False, False]]


class Unhashable(proposals.RandomWalk):
    __hash__ = None


class Misshapen(proposals.Proposal):
    def propose(self, key, position, adaptation):
        return position[0], 0.0


def started(theta=START, history=None, **options):
    return mcmc.build_kernel(TOY, DATA, **options).init(jax.random.key(0), theta, history)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: started(simulations_per_step=2), "at least 3"),
        (lambda: started(simulations_per_step=5, refresh=refresh.Blocks(6)), "more blocks"),
        (lambda: started(proposal=proposals.Independent()), "Haario"),
        (lambda: started(proposal="haario"), "an object such as"),
        (lambda: started(proposal=Unhashable()), "hashable"),
        (lambda: started(proposal=Misshapen()), r"shape \(2,\)"),
        (lambda: started(proposal=proposals.RandomWalk([1, 2, 3])), "3 parameters"),
        (lambda: started({"y": 0}), "lacks"),
        (lambda: started({"x": np.zeros((3, 2))}), "vmap"),
        (lambda: started(history=mcmc.Info(*np.zeros((6, 4, 9, 2)))), "one chain"),
        (lambda: mcmc.build_kernel(jaxsl.Model.from_numpy(TOY.prior, print), DATA), "from_numpy"),
        (lambda: fit(TOY, DATA, proposal=proposals.GuidedProposal()), "stages.Guided"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_the_pages_parts_are_short_and_compute_what_they_say():
    blocks, names = page()
    assert max(block.count("\n") for block in blocks[1:5]) < 30
    rows, point = np.random.default_rng(0).normal(size=(30, 2)) @ [[1, 1], [0, 1]], [0.5, -1]
    mean, covariance = rows.mean(0), np.cov(rows.T)
    student = stats.multivariate_t(mean, covariance, 20).logpdf(point)
    assert names["StudentT"](20)(rows, point) == pytest.approx(student, rel=1e-9)
    tapered = stats.multivariate_normal(mean, covariance * [[1, 0.8], [0.8, 1]]).logpdf(point)
    assert names["tapered"](rows, point) == pytest.approx(tapered, rel=1e-9)


def test_the_pages_parts_give_the_posterior_in_sample():
    _, names = page()
    parts = names["parts"] | {"likelihood": names["tapered"]}
    assert_toy(fit(TOY, DATA, simulations_per_step=40, init=START, warmup=200, **parts), DATA, 0.05)


@pytest.mark.ci
def test_the_pages_100_chains_of_acsl_have_the_posterior():
    blocks, names = page()
    exec(blocks[-1], names)
    data, n = np.asarray(names["data"], float), 50
    # The mean and the sd are sufficient, and the priors are nearly flat beside the likelihood.
    assert_moments(
        np.asarray(names["location"], float), data.mean(), data.std() / (n - 3) ** 0.5, 0.06
    )


def test_a_step_has_no_cast_that_changes_width_and_so_aborts_the_gpu_compiler():
    kernel = mcmc.build_kernel(TOY, DATA, simulations_per_step=10, proposal=WALK)
    key = jax.random.key(0)
    text = jax.jit(lambda key: kernel.step(key, kernel.init(key, START))).lower(key).as_text()
    casts = re.findall(r"bitcast_convert.*?(\d+)>\) -> tensor<\S*?(\d+)>", text)
    assert ("64", "64") in casts and all(before == after for before, after in casts)


class Step(NamedTuple):
    sd: np.ndarray
    count: np.ndarray


@dataclass(frozen=True)
class Counting(proposals.Proposal):
    needs_covariance = False

    def init(self, position, covariance, history):
        return Step(np.float64(1.5), np.int64(0))

    def propose(self, key, position, adaptation):
        return position + (adaptation.sd + 1 / (1 + adaptation.count)) * jax.random.normal(
            key, (2,)
        ), 0

    def adapt(self, key, adaptation, outcome):
        return adaptation._replace(count=adaptation.count + 1)


class Widened(likelihoods.Likelihood):
    variance = 1.0

    def init(self, size):
        return {"unit": Step(np.float64(1), np.int64(0))}

    def log_density(self, batch, observed, state):
        return -jnp.sum((observed - batch.mean) ** 2) / (2 * self.variance * state["unit"].sd)


@pytest.mark.ci
def test_a_users_parts_resume_and_are_never_stale(tmp_path):
    likelihood, path = Widened(), tmp_path / "run"
    options = {"proposal": Counting(), "likelihood": likelihood, "simulations_per_step": 40}
    options |= {"init": START, "warmup": 50}
    whole = fit(TOY, DATA, draws=2000, **options)
    fit_warned(TOY, DATA, draws=100, checkpoint=path, **options)
    assert_same(whole, fit(TOY, DATA, draws=2000, checkpoint=path, **options))
    likelihood.variance = 4.0
    with pytest.raises(ValueError, match="differs in"):
        fit(TOY, DATA, draws=2000, checkpoint=path, **options)
    shrink = 100 / 104.025
    wider = fit(TOY, DATA, draws=2000, **options)
    assert_moments(wider, shrink * np.array(DATA), np.sqrt(4.025 * shrink))
