"""Training networks, and learning summaries from rows in single fits."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxsl
from jaxsl._cli import main
from jaxsl._inference import row_scores
from jaxsl._inference.amortize import training
from jaxsl._inference.opening import opened
from jaxsl._learning.ensemble import Threads
from jaxsl._runner.budget import Budget
from jaxsl._statistics.simulations import Simulations
from jaxsl.summaries import exchangeable
from tests.cohort import DESIGNS, LINE, NETWORK, assert_close, information, people
from tests.helpers import assert_same, emulated_warned, fit_warned

pytestmark = [pytest.mark.optimized, pytest.mark.filterwarnings("ignore::jaxsl.SamplingWarning")]
THETA, DATASETS, INPUTS = people(30)
WAITING = {"rate": dist.Gamma(4, 4)}
SORTED = np.linspace(-1, 1, 60)
# It is uncorrelated with that covariate and its square, so only the rows can show its sign.
WAVE = 3 * np.polynomial.Legendre.basis(4)(SORTED)


def test_a_new_network_matches_the_closed_form():
    network = jaxsl.amortize(
        LINE, inputs=[{"dose": np.ones(5)}, *DESIGNS], simulations=40_000, progress=False
    )
    results = network.fit_many(DATASETS, inputs=INPUTS)
    assert_close(results, DATASETS, INPUTS)
    assert results[0].attrs["simulations_total"] <= 40_000


def test_a_hierarchy_matches_the_closed_form():
    log_likelihood = jaxsl.Amortized.load(NETWORK, LINE).log_likelihood(DATASETS, inputs=INPUTS)

    def population():
        mean = numpyro.sample("mean", dist.Normal(jnp.zeros(2), 1))
        own = numpyro.sample("own", dist.Normal(mean, 0.6).expand((30, 2)))
        numpyro.factor("data", log_likelihood({"level": own[:, 0], "slope": own[:, 1]}).sum())

    chain = MCMC(NUTS(population), num_warmup=300, num_samples=2000, progress_bar=False)
    chain.run(jax.random.key(0))
    precision, pull = map(np.array, zip(*map(information, DATASETS, INPUTS), strict=True))
    weights = np.linalg.inv(np.linalg.inv(precision) + 0.6**2 * np.eye(2))
    covariance = np.linalg.inv(weights.sum(0) + np.eye(2))
    mean = covariance @ (weights @ np.linalg.solve(precision, pull[..., None])).sum(0)[:, 0]
    draws, sd = chain.get_samples()["mean"], np.sqrt(np.diag(covariance))
    assert (abs(draws.mean(0) - mean) < 0.2 * sd).all()
    np.testing.assert_allclose(draws.std(0), sd, rtol=0.1)


def assert_rates(results, counts, totals):
    """Of exponential times, of which `counts` ended, after `totals` of waiting."""
    exact = stats.gamma(4 + np.array(counts), scale=1 / (4 + np.array(totals)))
    draws = np.array([x.posterior["rate"].values.ravel() for x in results])
    assert np.median(abs(draws.mean(1) - exact.mean()) / exact.std()) < 0.15
    assert np.median(abs(draws.std(1) / exact.std() - 1)) < 0.1


def test_a_numpy_model_with_its_own_summaries_resumes_with_no_simulation_lost(tmp_path):
    calls = []

    def simulate(theta, rng):
        if len(calls) == 3000:
            signal.raise_signal(signal.SIGINT)
        calls.append(theta["rate"])
        return rng.exponential(1 / theta["rate"], 40)

    model = jaxsl.Model.from_numpy(WAITING, simulate, summarize=lambda x: np.log(x.mean()))
    options = {"rows": (5, 40), "simulations": 12_000, "checkpoint": tmp_path / "waits"}
    early = jaxsl.amortize(model, **options, progress=False).fit(np.ones(9))
    assert "interrupted" in early.attrs["warnings"] and early.attrs["stopped"] == "interrupt"
    network = jaxsl.amortize(model, **options, progress=False)
    assert len(calls) < 12_000 + 40  # a few test the model
    rng = np.random.default_rng(0)
    datasets = [rng.exponential(rng.uniform(0.6, 1.6), rows) for rows in range(5, 41, 3)]
    assert_rates(network.fit_many(datasets), list(map(len, datasets)), list(map(sum, datasets)))
    with pytest.raises(ValueError, match="differs in seed"):
        jaxsl.amortize(model, **options, seed=1, progress=False)


def test_the_command_trains_on_time_outs_and_saves_the_network(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "waits.py").write_text(
        "import jaxsl, numpy as np, numpyro.distributions as dist\n"
        "def model(n):\n"
        "    def simulate(theta, rng):\n"
        "        times = rng.exponential(1 / theta['rate'], n)\n"
        "        return {'time': np.where(times < 1.2, times, np.nan)}\n"
        "    ready = jaxsl.summaries.exchangeable\n"
        "    return jaxsl.Model.from_numpy({'rate': dist.Gamma(4, 4)}, simulate, summarize=ready)\n"
    )
    rng = np.random.default_rng(0)
    times = [rng.exponential(rng.uniform(0.6, 1.6), rows) for rows in range(12, 41, 3)]
    rows = [(i, x if x < 1.2 else np.nan) for i, own in enumerate(times) for x in own]
    pd.DataFrame(rows, columns=["site", "time"]).to_csv("times.csv", index=False, na_rep="NA")
    command = "amortize waits.py:model times.csv --group site --out fits.csv --results fits"
    main([*command.split(), "--network", "waits.npz", "--simulations", "12000", "--no-cache"])
    results = [jaxsl.load(f"fits/{number}.nc") for number in range(len(times))]
    assert_rates(results, [sum(x < 1.2) for x in times], [x.clip(0, 1.2).sum() for x in times])
    assert (tmp_path / "waits.npz").exists()


def test_sample_refines_a_networks_fit_and_uses_the_covariate(tmp_path):
    data, design = np.array(DATASETS[0]), INPUTS[0]
    data[3] = np.nan
    rough = jaxsl.Amortized.load(NETWORK, LINE).fit(data, inputs=design)
    options = {"inputs": design, "init": rough, "max_simulations": 50_000}
    options |= {"checkpoint": tmp_path / "line", "keep_simulations": True}
    result, _ = fit_warned(LINE, data, **options)
    assert_close([result], [data], [design], share=1)
    assert "covariate correlation[0]" in result.simulations["summary"]
    assert "learned" not in str(result.simulations["summary"].values)
    again, warned = fit_warned(LINE, data, **options)
    assert_same(result, again, ["posterior"])
    assert "run again" not in warned
    assert jaxsl.check(LINE, rough, inputs=design).p_value > 0.001


@pytest.mark.slow
def test_workers_learn_what_the_ready_made_summaries_miss():
    def simulate(theta, rng, inputs):
        return rng.normal(theta["level"] + theta["slope"] * WAVE)

    options = {"inputs": {"dose": SORTED}, "summarize": exchangeable, "workers": 2}
    data = simulate({"level": 0.3, "slope": 0.4}, np.random.default_rng(0), None)
    model = jaxsl.Model.from_numpy(LINE.prior, simulate, **options)
    result, _ = fit_warned(model, data, max_simulations=60_000)
    assert_close([result], [data], [{"dose": WAVE}], share=1)


def test_a_limit_on_time_still_gives_a_network_that_says_so(monkeypatch):
    def late(*arguments):
        lesson = taught(*arguments)
        monkeypatch.setattr(Budget, "seconds", property(lambda _: 1e6))
        return lesson

    taught = training.taught
    monkeypatch.setattr(training, "taught", late)
    monkeypatch.setattr(training, "_ROUNDS", (1500, 5000, 15_000))
    with pytest.warns(jaxsl.SamplingWarning, match="stopped at max_seconds="):
        network = jaxsl.amortize(LINE, inputs=DESIGNS, max_seconds=1e5, progress=False)
    result = network.fit(DATASETS[0], inputs=INPUTS[0])
    assert not result.attrs["converged"] and result.attrs["simulations_total"] < 3000


def test_emulate_uses_the_covariate_of_a_numpy_model():
    def simulate(theta, rng, inputs):
        return rng.normal(theta["level"] + theta["slope"] * inputs["dose"])

    model = jaxsl.Model.from_numpy(LINE.prior, simulate, inputs=INPUTS[1], summarize=exchangeable)
    result, _ = emulated_warned(model, DATASETS[1], simulations=3000)
    assert_close([result], DATASETS[1:2], INPUTS[1:2], share=1)


def test_what_was_stored_without_the_covariates_summaries_goes_on(tmp_path):
    blind = LINE.replace(summarize=lambda data, observed: exchangeable(data, observed=observed))
    data, options = np.array(jaxsl.simulate(LINE, {"level": 1.0, "slope": 0.0})), {"seed": 2}
    options |= {"simulations": 600, "checkpoint": tmp_path / "line"}
    before, _ = emulated_warned(blind, data, **options)
    with pytest.MonkeyPatch.context() as patch:  # as for a file from another release
        patch.setattr("jaxsl._results.fingerprint._tracer", lambda: "another")
        after, _ = emulated_warned(LINE, data, **options)
    assert_same(before, after, ["simulations"])
    assert jaxsl.check(LINE, before).names == list(before.observed_data["summary"].values)


def test_rows_that_are_sorted_by_a_covariate_are_all_learned_from():
    def simulate(theta, key, inputs):
        return theta["size"] * WAVE + jax.random.normal(key, WAVE.shape)

    model = LINE.replace(prior={"size": dist.Normal()}, simulate=simulate)
    rng = np.random.default_rng(0)
    sizes = rng.normal(0, 0.4, (8000, 1))
    data = rng.normal(sizes * WAVE).astype(np.float32)
    with opened(model, data[0], None, {"dose": SORTED}, Budget()) as runner:
        unused = np.zeros((len(data), len(runner.problem.observed)))
        table = Simulations(sizes, np.hstack([unused, data]))
        score = row_scores._learned_score(rng, runner, table, Threads())
    assert np.corrcoef(score(data[:1000, :, None])[:, 0], data[:1000] @ WAVE)[0, 1] > 0.99
