"""Every estimator against its formula, evaluated at 60 digits."""

import json
from pathlib import Path

import pytest

from jaxsl.covariance import GraphicalLasso, RankCorrelation, Warton, Whitened
from jaxsl.likelihoods import Gaussian, GhuryeOlkin, Misspecified, Semiparametric

CASES = json.loads((Path(__file__).parents[1] / "fixtures/likelihood-values.json").read_text())


def is_quick(case, name):
    """Each shape and estimator compiles anew, so most pairs are left to the slow tests."""
    if name.startswith("semi_") and name != "semi_nrd0":
        return False
    if case.endswith("d4_M50"):
        return True
    return name == "gaussian" or (
        case.startswith(("singular", "scalar")) and name in ("ghurye_olkin", "variance_adjusted")
    )


def estimators(case):
    return {
        "gaussian": Gaussian(),
        "ghurye_olkin": GhuryeOlkin(),
        "warton_0.95": Gaussian(Warton(0.95)),
        "warton_0.5": Gaussian(Warton(0.5)),
        "warton_0": Gaussian(Warton(0)),
        "glasso_0.1": Gaussian(GraphicalLasso(0.1, standardize=False, penalize_diagonal=True)),
        "glasso_offdiag_0.1": Gaussian(GraphicalLasso(0.1, standardize=False)),
        "glasso_standardised_0.1": Gaussian(GraphicalLasso(0.1)),
        "gaussian_grc": Gaussian(RankCorrelation()),
        "semi_nrd0": Semiparametric(),
        "semi_nrd0_warton_0.5": Semiparametric(covariance=Warton(0.5)),
        "semi_nrd0_glasso_0.1": Semiparametric(covariance=GraphicalLasso(0.1)),
        "semi_silverman": Semiparametric("silverman"),
        "semi_silverman_warton_0.5": Semiparametric("silverman", Warton(0.5)),
        "mean_adjusted": lambda *a: Misspecified("mean")(*a, adjustment=case["gamma_mean"]),
        "variance_adjusted": lambda *a: Misspecified()(*a, adjustment=case["gamma_variance"]),
        "whitened_warton_0.5": Gaussian(Whitened(0.5, case["whitening_matrix"])),
        "whitened_warton_0": Gaussian(Whitened(0, case["whitening_matrix"])),
    }


@pytest.mark.parametrize(
    ("case", "name"),
    [
        pytest.param(case, name, marks=() if is_quick(case, name) else pytest.mark.slow)
        for case in CASES
        for name in CASES[case]["expected"]
    ],
)
def test_matches_the_formula(case, name):
    case = CASES[case]
    likelihood, expected = estimators(case)[name], case["expected"][name]
    if expected is None:
        with pytest.raises(ValueError, match="at least 12 simulations"):
            likelihood(case["simulated"], case["observed"])
        return
    tolerance = 1e-6 if "glasso" in name else 1e-9
    value = likelihood(case["simulated"], case["observed"])
    assert value == pytest.approx(float(expected), rel=tolerance, abs=tolerance)
