"""`plot`, and ArviZ's own plots of our results."""

import subprocess
import sys

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from matplotlib import pyplot, text
from scipy import stats

import jaxsl
from jaxsl._analysis.plots.results import KINDS
from jaxsl._analysis.plots.scales import scale_for
from jaxsl._cli import main
from jaxsl._inference.emulate.predictions import nearest_predictions
from jaxsl._results.groups import DRAWS
from jaxsl._results.netcdf import as_result, groups_of
from tests.helpers import ROOT, TOY, assert_moments, emulated

NAMES = ["cost in $_$", "_hidden"]


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def made(draws, **attrs):
    """A result whose summaries are its parameters, and were observed to be 1."""
    coords = {"summary": list(draws)}
    rows = np.stack(list(draws.values()), -1)
    groups = {
        "posterior": xr.Dataset({name: (DRAWS, x) for name, x in draws.items()}),
        "posterior_predictive": xr.Dataset({"summaries": ((*DRAWS, "summary"), rows)}, coords),
        "observed_data": xr.Dataset({"summaries": ("summary", np.ones(len(draws)))}, coords),
    }
    return as_result(groups, attrs)


def normal(names, chains=2, draws=50):
    rng = np.random.default_rng(0)
    return {name: rng.normal(size=(chains, draws)) for name in names}


def words(figure):
    return " ".join(item.get_text() for item in figure.findobj(text.Text)).replace("\n", " ")


def drawn(panel, label):
    return next(x for x in panel.get_children() if x.get_label() == label)


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text_and_a_doubtful_fit_is_marked(kind):
    figure = jaxsl.plot(made(normal(NAMES), converged=0), kind)
    figure.draw_without_rendering()  # which fails on a formula that does not parse
    assert all(phrase in words(figure) for phrase in [*NAMES, "did not converge"])


def test_the_prior_and_the_posterior_are_on_one_scale(toy_result):
    (panel,) = jaxsl.plot(toy_result, model=TOY, names="x[1]").axes
    assert panel.get_title() == "x[1]"
    shares, edges, _ = drawn(panel, "prior").get_data()
    expected = np.diff(stats.norm(0, 10).cdf(edges[[0, -1]]))[0]
    assert shares.sum() == pytest.approx(expected, abs=0.012)  # four errors of 2^15 draws
    assert drawn(panel, "posterior").get_data().values.sum() == pytest.approx(1)
    ends = np.quantile(toy_result.posterior["x"][..., 1], [0.05, 0.5, 0.95])
    np.testing.assert_allclose(drawn(panel, "median and 90%").get_xdata(), ends, atol=0.02)


def test_an_improper_prior_is_left_out_and_needs_no_simulator():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    model = jaxsl.Model({"a": dist.Normal(0, 2), "b": flat})
    figure = jaxsl.plot(made(normal("ab")), model=model)
    assert "No prior is shown for b" in words(figure) and drawn(figure.axes[0], "prior")


def test_pairs_put_each_parameter_on_its_own_axis():
    draws = normal("ab")
    panel = jaxsl.plot(made(draws), "pairs", names=["b", "a"]).axes[1]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("b", "a")
    np.testing.assert_array_equal(panel.lines[0].get_data(), [draws[x].ravel() for x in "ba"])


def test_one_stray_chain_of_500_is_seen():
    draws = normal("a", 500, 20)
    draws["a"][321] += 5
    (panel,) = jaxsl.plot(made(draws), "traces").axes
    assert len(panel.lines) == 2
    np.testing.assert_array_equal(drawn(panel, "the furthest chain").get_ydata(), draws["a"][321])


def test_predictions_say_what_failed_and_what_is_off_scale():
    draws = normal("ab")
    draws["a"][0, :7], draws["b"] = np.nan, draws["b"] / 1000
    figure = jaxsl.plot(made(draws), "predictive")
    assert drawn(figure.axes[0], "observed").get_xdata()[0] == 1
    assert "7 of 100 simulations failed" in words(figure) and "1 →" in words(figure.axes[1])


def test_scales_suit_counts_long_tails_and_constants():
    rng = np.random.default_rng(0)
    counts, wide, tailed = rng.poisson(3, 999), rng.lognormal(0, 3, 999), rng.standard_cauchy(999)
    assert (np.diff(scale_for(counts).edges) == 1).all()
    assert scale_for(wide).log and scale_for(wide).beyond(wide) == 0
    assert 0 < scale_for(tailed).beyond(tailed) < 0.05
    assert scale_for(np.full(9, 0.3)).beyond(np.full(9, 0.3)) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "corner"}, "kind.*pairs"),
        ({"kind": TOY}, "model=model"),
        ({"names": ["c"]}, "'c' is not among.*'a', 'b'"),
        ({"names": []}, "empty"),
        ({"model": TOY}, "Give the model that was fitted"),
        ({"result": {"a": 1}}, "takes a result"),
        ({"result": made(normal("a", draws=0))}, "no draws"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxsl.plot(**{"result": made(normal("ab"))} | arguments)


def test_a_result_without_predictions_needs_the_model(toy_result):
    groups = {name: groups_of(toy_result)[name] for name in ("posterior", "observed_data")}
    bare = as_result(groups, toy_result.attrs)
    with pytest.raises(ValueError, match="Give model="):
        jaxsl.plot(bare, "predictive")
    shares, edges, _ = drawn(
        jaxsl.plot(bare, "predictive", model=TOY).axes[1], "predicted"
    ).get_data()
    assert shares @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(-2, abs=0.25)  # its error is 0.06


def test_predict_keeps_the_data_only_beside_predictions_for_the_same_inputs(toy_result):
    assert jaxsl.predict(TOY, toy_result, draws=5).observed_data["data"].values.tolist() == [1, -2]
    other = jaxsl.predict(TOY.replace(inputs={"sd": 2.0}), toy_result, draws=5)
    assert "observed_data" not in groups_of(other)


def test_stored_simulations_are_moved_to_the_draws_unless_they_are_far():
    rng = np.random.default_rng(0)
    draws, theta = rng.normal(size=(2000, 2)), rng.normal(0, 3, (2000, 2))
    rows = 50 * theta + rng.normal(size=theta.shape)
    noise = nearest_predictions(draws, theta, rows) - 50 * draws
    assert noise.std() == pytest.approx(1, abs=0.15)  # four errors, with 200 effective rows
    assert nearest_predictions(draws, theta + 20, rows) is None


@pytest.mark.ci
def test_the_command_passes_on_the_kind_and_the_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxsl.save(made(normal(["theta1", "theta2"]), model="ma2"), "fit.nc")
    assert main(["plot", "fit.nc", "--kind", "traces", "--names", "theta2", "--out", "a.pdf"]) == 0
    assert [(x.get_title(), x.get_xlabel()) for x in pyplot.gcf().axes] == [("theta2", "draw")]
    assert main(["plot", "fit.nc"]) == 0 and drawn(pyplot.gcf().axes[0], "prior")
    assert main(["plot", "fit.nc", "--names", "other"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_text_overlaps_with_20_parameters_and_500_chains(kind):
    figure = jaxsl.plot(made(normal([f"growth rate {i}" for i in range(20)], 500, 20)), kind)
    figure.draw_without_rendering()
    names = [x for x in figure.findobj(text.Text) if "growth" in x.get_text() and x.get_visible()]
    boxes = [name.get_window_extent() for name in names]
    assert len(boxes) >= 20 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.ci
@pytest.mark.parametrize("method", ["sample", "emulate"])
def test_arviz_and_plot_draw_a_loaded_result(method, toy_result, tmp_path):
    result = toy_result if method == "sample" else emulated(TOY, [1.0, -2.0], simulations=1500)
    predicted = result.posterior_predictive["summaries"].values
    assert_moments(predicted, [1, -2], np.sqrt(2), bias=0.1)
    result = jaxsl.load(jaxsl.save(result, tmp_path / "fit.nc")).isel(draw=slice(50))
    data = jaxsl.predict(TOY, result, draws=10)
    ppc = az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_interval
    az.plot_pair(result)
    az.plot_trace(result)
    ppc(result.isel(draw=slice(5)), var_names=["summaries"])
    ppc(data)
    assert len(pyplot.get_fignums()) == 4
    assert [len(jaxsl.plot(result, kind, model=TOY).axes) for kind in KINDS] == [2, 3, 2, 2]
    assert drawn(jaxsl.plot(data, "predictive").axes[0], "observed").get_ydata().tolist() == [1, -2]


@pytest.mark.slow
def test_a_prior_with_a_factor_works_if_arviz_was_imported_first():
    code = "import arviz, numpyro.distributions, jaxsl; jaxsl.predict(jaxsl.models.ma2(), draws=2)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


@pytest.mark.parametrize("kind", ["marginals", "pairs"])
def test_named_results_are_overlaid_on_the_users_axes_with_the_truth(kind):
    first = normal("ab")
    fits = {"$_$": made(first), "moved": made({k: x + 3 for k, x in first.items()}, converged=0)}
    own, axes = pyplot.subplots(2, 2)
    figure = jaxsl.plot(fits, kind, truth={"a": 40, "b": 0}, labels={"a": "Area"}, axes=axes)
    figure.canvas.draw()
    assert figure is own and len(figure.axes) == 4
    assert all(x in words(figure) for x in ("$_$", "Area", "'moved' did not converge", "truth"))
    low, high = axes[0, 0].get_xlim()
    assert low < -1 and high > 40
    with pytest.raises(ValueError, match=r"needs . axes, but got 1"):
        jaxsl.plot(fits, kind, axes=axes[0, 0])


def test_intervals_take_the_groups_of_a_hierarchy_from_its_vectors():
    draws = np.random.default_rng(0).normal([1, 5, 9], 0.1, (2, 50, 3))
    group = xr.Dataset({"rate": ((*DRAWS, "site"), draws)}, {"site": ["a", "b", "c"]})
    (panel,) = jaxsl.plot(as_result({"posterior": group}, {}), "intervals").axes
    np.testing.assert_allclose(panel.lines[0].get_xdata(), [1, 5, 9], atol=0.05)
    assert [x.get_text() for x in panel.get_yticklabels()] == ["a", "b", "c"]
