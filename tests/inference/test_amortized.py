"""What a trained network does. It is read from a file of format 1, so nothing here trains."""

import json
import zipfile

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsl
from benchmarks.scoring import draws_of
from jaxsl._cli import main
from jaxsl._inference.amortize import knowledge
from jaxsl._inference.amortize.reading import misnamed
from jaxsl._results import fingerprint
from tests.cohort import DESIGNS, LINE, NETWORK, PRIOR, assert_close, information, people, simulate
from tests.helpers import assert_same

THETA, DATASETS, INPUTS = people(30)
FRAME = pd.concat(
    pd.DataFrame({"Person": f"p{number:02}", "Dose": design["dose"], "gain": data})
    for number, (data, design) in enumerate(zip(DATASETS, INPUTS, strict=True))
)
pytestmark = pytest.mark.filterwarnings("error::jaxsl.SamplingWarning")


@pytest.fixture(scope="module")
def network():
    return jaxsl.Amortized.load(NETWORK, LINE)


@pytest.fixture(scope="module")
def results(network):
    return network.fit_many(DATASETS, inputs=INPUTS)


def test_results_of_one_shape_share_nothing_that_a_user_would_change(network):
    design = {"inputs": [DESIGNS[1]] * 2, "draws": 5}
    first, second = network.fit_many(data := [np.sin(np.arange(17) + x) for x in (0, 1)], **design)
    before = second.posterior["level"].values.copy()
    first.posterior["level"].values[:] = 0
    first.posterior.attrs["mine"] = first.attrs["mine"] = 1
    np.testing.assert_array_equal(second.posterior["level"], before)
    np.testing.assert_array_equal([x.observed_data["data"] for x in (first, second)], data)
    assert "mine" not in second.attrs | second.posterior.attrs


def test_fits_match_the_closed_form(results):
    assert_close(results, DATASETS, INPUTS)
    assert results[0].posterior["level"].shape == (1, 4000) and results.table().shape[0] == 60
    np.testing.assert_array_equal(results[3].observed_data["data"], DATASETS[3])


def test_missing_cells_are_left_out(network):
    longer = [(x.copy(), y) for x, y in zip(DATASETS, INPUTS, strict=True) if len(x) > 30]
    for data, _ in longer:
        data[::2] = np.nan
    datasets, designs = zip(*longer, strict=True)
    assert_close(network.fit_many(datasets, inputs=designs), datasets, designs)


def test_a_long_frame_gives_the_same_as_lists_whatever_its_order(network, results):
    mixed = FRAME.sort_index(kind="stable")  # the people take turns
    grouped = network.fit_many(mixed.groupby("Person"))
    assert list(grouped.table().index.levels[0][:2]) == ["p00", "p01"]
    for first, second in zip(results, grouped, strict=True):
        assert_same(first, second, ["posterior"])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 29), st.integers(0, 2**31))
def test_the_order_of_the_rows_does_not_matter(network, index, seed):
    data, dose = DATASETS[index], INPUTS[index]["dose"]
    order = np.random.default_rng(seed).permutation(len(data))
    first, second = (network.fit(data[x], inputs={"dose": dose[x]}) for x in (order, slice(None)))
    np.testing.assert_allclose(draws_of(first).mean(1), draws_of(second).mean(1), atol=0.01)


def test_the_likelihood_has_the_exact_slope(network):
    log_likelihood = network.log_likelihood(DATASETS, inputs=INPUTS)
    slopes = jax.jit(jax.grad(lambda x: log_likelihood({"level": x[:, 0], "slope": x[:, 1]}).sum()))
    precision, pull = map(np.array, zip(*map(information, DATASETS, INPUTS), strict=True))
    exact = pull - np.einsum("nij,nj->ni", precision, THETA)
    gaps = np.linalg.solve(np.linalg.cholesky(precision), (slopes(THETA) - exact)[..., None])
    assert np.sqrt(np.mean(gaps**2)) < 0.2  # where the exact slopes have an sd of 1
    # Leaving the prior in would add its slope, which is -θ.
    assert abs(np.sum((slopes(THETA) - exact) * THETA) / np.sum(THETA**2)) < 0.5
    assert np.isfinite(slopes(100 * THETA)).all()
    assert log_likelihood({"level": 0.0, "slope": THETA[:, 1]}).shape == (30,)
    with pytest.raises(ValueError, match="each of the 30 data sets"):
        log_likelihood({"level": THETA[:5, 0], "slope": 0.0})


def test_too_many_groups_are_warned_of(network):
    with pytest.warns(jaxsl.SamplingWarning, match="errors add up over these 1500"):
        network.log_likelihood(DATASETS * 50, inputs=INPUTS * 50)


def test_calibration_passes_and_can_fail(network, monkeypatch):
    report = jaxsl.calibrate(network, 300)
    assert not report.flagged and not report.lost
    scale = network._knowledge.scale
    shifted = network._knowledge._replace(scale=scale._replace(centre=scale.centre + 0.15))
    monkeypatch.setattr(network, "_knowledge", shifted)
    with pytest.warns(jaxsl.SamplingWarning, match="Miscalibrated: level, slope"):
        jaxsl.calibrate(network, 300)


DOSE = DESIGNS[4]["dose"]
NOISE = np.random.default_rng(3).normal(size=200)


@pytest.mark.parametrize(
    ("data", "dose", "message"),
    [
        (NOISE, np.resize(DOSE, 200), r"has 200 rows.*rows=\(10, 200\)"),
        (NOISE[:48], 4 * DOSE, r"inputs\['dose'\] reaches"),
        (6 * NOISE[:48], DOSE, "unlike any that were simulated, in the distribution of the data"),
        (np.append(NOISE[:47], 40), DOSE, "unlike any"),
        (NOISE[:48] + 4.5, DOSE, "edge of the prior"),
    ],
)
def test_a_doubtful_fit_names_the_cause(network, data, dose, message):
    with pytest.warns(jaxsl.SamplingWarning) as caught:
        result = network.fit(data, inputs={"dose": dose})
    assert json.loads(result.attrs["warnings"]) == [str(x.message) for x in caught]
    assert pd.Series(json.loads(result.attrs["warnings"])).str.contains(message).any()


def test_a_fit_that_the_last_round_moved_is_doubted(network, monkeypatch):
    known = network._knowledge
    *first, last = known.earlier.corrections
    frames = last.ensemble.frames._replace(mean=last.ensemble.frames.mean + 1)
    moved = [*first, last._replace(ensemble=last.ensemble._replace(frames=frames))]
    earlier = known.earlier._replace(corrections=moved)
    monkeypatch.setattr(network, "_knowledge", known._replace(earlier=earlier))
    with pytest.warns(jaxsl.ConvergenceWarning, match="has not settled"):
        network.fit(DATASETS[0], inputs=INPUTS[0])
    with pytest.warns(jaxsl.ConvergenceWarning, match="30 of 30"):
        assert "where these data" in network.fit_many(DATASETS, inputs=INPUTS)[0].attrs["warnings"]


def test_one_bad_data_set_costs_no_other(network):
    datasets = [DATASETS[0], np.nan * DATASETS[1], np.append(DATASETS[2][1:], np.inf)]
    with pytest.warns(jaxsl.ConvergenceWarning, match=r"2 of 3 data sets have warnings: \[1, 2\]"):
        found = network.fit_many(datasets, inputs=INPUTS[:3])
    assert [x.posterior.sizes["draw"] for x in found] == [4000, 0, 0]
    assert "missing" in found[1].attrs["error"] and "infinite" in found[2].attrs["error"]


@pytest.mark.parametrize(
    ("datasets", "inputs", "message"),
    [
        (FRAME, None, "groupby"),
        (FRAME.drop(columns="gain").groupby("Person"), None, "Add the column of data"),
        ([], None, "empty"),
        (DATASETS, None, "several designs"),
        (FRAME.rename(columns={"Dose": "dosage"}).groupby("Person"), None, "several designs"),
        (DATASETS, INPUTS[:3], "one entry for each of the 30"),
        ([NOISE[:20]], [DESIGNS[2]], "20 rows, and their covariates have 25"),
        ([NOISE[:10]], [{"dose": np.full(10, np.nan)}], "NaN or infinite"),
        ([NOISE[:20].reshape(10, 2)], [DESIGNS[0]], "shape"),
        (FRAME.replace("p03", None).groupby("Person"), None, "rows of datasets have no group"),
    ],
)
def test_bad_data_are_explained(network, datasets, inputs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        network.fit_many(datasets, inputs=inputs)


def test_a_spare_column_beside_a_missing_covariate_is_pointed_out():
    frame, outline = pd.DataFrame({"gain": [1.0], "dosage": [2.0]}), {"gain": (1,)}
    (warning,) = misnamed(frame, None, DESIGNS[0], outline)
    assert "no columns ['dose']" in str(warning) and "['dosage']" in str(warning)
    assert not misnamed(frame, frame.assign(Dose=1.0), DESIGNS[0], outline)


def test_saving_keeps_the_draws_and_uses_no_pickle(network, results, tmp_path):
    path = network.save(tmp_path / "line.npz")
    with np.load(path, allow_pickle=False) as arrays:
        assert all(x.dtype != object for x in arrays.values())
    again = jaxsl.Amortized.load(path, LINE).fit_many(DATASETS, inputs=INPUTS)
    assert_same(again[7], results[7], ["posterior"])
    assert_same(jaxsl.load(jaxsl.save(again[7], tmp_path / "7.nc")), results[7], ["posterior"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": PRIOR | {"slope": dist.Normal(0, 2)}}, "its prior"),
        ({"prior": PRIOR | {"other": dist.Normal(0, 1)}}, "parameters"),
        ({"summarize": jaxsl.summaries.series}, "summaries"),
        ({"simulate": lambda theta, key, inputs: 1.1 * simulate(theta, key, inputs)}, "simulator"),
    ],
)
def test_another_model_is_refused(change, message):
    with pytest.raises(ValueError, match=f"another model, which differs in .*{message}"):
        jaxsl.Amortized.load(NETWORK, LINE.replace(**change))


@pytest.mark.parametrize(
    "changed",
    [
        lambda theta, key, inputs: 1.1 * simulate(theta, key, inputs),
        lambda theta, key, inputs: simulate(theta, key, inputs) + 0.1,
        lambda theta, key, inputs: simulate(theta, key, inputs) * np.nan ** (theta["level"] > 0),
        None,
    ],
)
def test_on_another_platform_a_simulator_is_known_by_the_networks_errors(changed, monkeypatch):
    def with_other_noise(theta, key, inputs):
        return simulate(theta, jax.random.fold_in(key, 1), inputs)

    monkeypatch.setattr(fingerprint, "describe_platform", lambda: "another")
    if changed:
        expected = pytest.raises(ValueError, match="differs in its simulator")
    else:
        expected = pytest.warns(jaxsl.SamplingWarning, match="may be from another platform")
    with expected:
        jaxsl.Amortized.load(NETWORK, LINE.replace(simulate=changed or with_other_noise))


def test_a_damaged_or_newer_file_is_refused(network, tmp_path, monkeypatch):
    path = tmp_path / "line.npz"
    with zipfile.ZipFile(other := tmp_path / "other.zip", "w") as archive:
        archive.writestr("a", "b")
    for content in (b"", b"a,b\n1,2\n", NETWORK.read_bytes()[:5000], other.read_bytes()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a network"):
            jaxsl.Amortized.load(path, LINE)
    with monkeypatch.context() as patch:
        patch.setattr(knowledge, "FORMAT", 2)
        network.save(path)
    with pytest.raises(ValueError, match="format 2"):
        jaxsl.Amortized.load(path, LINE)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LINE, {"rows": 50}, "pair"),
        (LINE, {"rows": (50, 20)}, "most of rows"),
        (LINE, {"inputs": DESIGNS[0]}, "must be a list"),
        (LINE, {"inputs": [DESIGNS[0], {"dose": np.zeros((2, 2))}]}, "Design 1"),
        (LINE, {"simulations": 10}, "simulations"),
        (LINE.replace(summarize=lambda x, observed: x - observed), {}, "declares observed="),
        (LINE.replace(summarize=None), {"inputs": DESIGNS}, "their number cannot vary"),
    ],
)
def test_a_bad_call_is_explained_before_any_training(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsl.amortize(model, progress=False, **options)


def test_the_command_fits_each_group_with_a_saved_network(results, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.py").write_text("from tests.cohort import LINE")
    FRAME.replace("p01", "=1+1").to_csv("people.csv", index=False, sep=";", decimal=",")
    command = "amortize line.py:LINE people.csv --group person --out fits.csv --no-cache --network"
    assert main([*command.split(), str(NETWORK)]) == 0
    table = pd.read_csv("fits.csv")
    np.testing.assert_allclose(table["mean"], results.table()["mean"], atol=1e-3)
    assert table["dataset"][2] == "'=1+1" and "nan" not in capsys.readouterr().out
    assert main([*command.split(), "people.csv"]) == 2


def test_figures_of_many_fits(results):
    truth = dict(zip(PRIOR, THETA.T, strict=True))
    figure = jaxsl.plot(results, "recovery", truth=truth, labels={"slope": "$ per dose$_"})
    assert figure.axes[1].get_title() == "$ per dose$_"
    true, estimated = figure.axes[1].lines[0].get_data()
    np.testing.assert_array_equal(true, THETA[:, 1])
    assert estimated[4] == pytest.approx(np.median(results[4].posterior["slope"]))
    figure = jaxsl.plot({"first": results, "_second": results}, "intervals", truth=truth)
    figure.canvas.draw()
    shown = [x.get_text().strip() for x in figure.legends[0].get_texts()]
    assert shown == ["first", "_second", "truth"] and len(figure.axes[0].get_yticks()) == 30
    for options, message in [({}, "needs truth="), ({"truth": {"level": [1]}}, "Give 30")]:
        with pytest.raises(ValueError, match=message):
            jaxsl.plot(results, "recovery", **options)
