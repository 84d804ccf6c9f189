"""Simulation-based calibration (Talts et al. 2018)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from jaxsl._analysis.plots import reports
from jaxsl._analysis.predict import each_dataset
from jaxsl._inference.amortize.fitting import Amortized
from jaxsl._inference.many import METHODS, fit_all
from jaxsl._inference.opening import unobserved
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import warn_user
from jaxsl._messages.text import table
from jaxsl._model.calling import entry_names
from jaxsl._model.model import Model
from jaxsl._model.values import stacked
from jaxsl._runner.positions import locate_inside, prior_positions
from jaxsl.random._keys import generator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.5, 0.9, 0.95)
_FALSE_ALARMS = 0.005  # the chance that a calibrated posterior is flagged


@dataclass(frozen=True, repr=False)
class Calibration:
    """What `calibrate` found. It prints briefly.

    Attributes:
        ranks: For each parameter, the share of each posterior that lies below the truth.
        from_prior: Whether the truths were drawn from the prior. Only then must ranks be uniform.
        unconverged: Replicates that warned of convergence. They are among the ranks.
        lost: Replicates with no draws, such as those whose simulated data had no summaries.
    """

    ranks: dict[str, np.ndarray]
    from_prior: bool
    unconverged: int
    lost: int

    def coverage(self, level: float = 0.9) -> dict[str, float]:
        """The share of the central intervals of this level that held the truth."""
        return {
            name: float(np.mean(np.abs(x - 0.5) <= level / 2)) for name, x in self.ranks.items()
        }

    @property
    def p_values(self) -> dict[str, float]:
        """Each parameter's p-value for 90% coverage and, if `from_prior`, for uniform ranks."""
        found = {}
        for (name, ranks), share in zip(self.ranks.items(), self.coverage().values(), strict=True):
            tests = [stats.binomtest(round(share * len(ranks)), len(ranks), 0.9).pvalue]
            tests += [stats.kstest(ranks, "uniform").pvalue] * self.from_prior
            found[name] = float(min(len(tests) * min(tests), 1))
        return found

    @property
    def flagged(self) -> list[str]:
        """The parameters whose posteriors are miscalibrated beyond chance."""
        return [name for name, p in self.p_values.items() if p < _FALSE_ALARMS / len(self.ranks)]

    def plot(self) -> "Figure":
        """Rank histograms and coverage curves, as a Matplotlib figure."""
        return reports.calibration(self.ranks)

    def __repr__(self) -> str:
        count, coverage = len(next(iter(self.ranks.values()))), list(map(self.coverage, LEVELS))
        rows = [
            [name, *(f"{x[name]:.1%}" for x in coverage), f"{p:.2g}"]
            for name, p in self.p_values.items()
        ]
        return "\n".join(
            [
                f"Coverage in {count} replicates (standard error at 90%: {0.3 / count**0.5:.1%})",
                table(["", *(f"{level:.0%}" for level in LEVELS), "p-value"], rows),
                f"Miscalibrated: {', '.join(self.flagged) or 'none'}. "
                f"Not converged: {self.unconverged}. Not fitted: {self.lost}.",
            ]
        )


def calibrate(
    model: Model | Amortized,
    replicates: int = 200,
    theta: Mapping[str, Any] | None = None,
    *,
    method: str = "sample",
    **sample_options: Any,
) -> Calibration:
    """Simulate data sets, fit each, and see whether the intervals cover as they claim.

    It warns if they do not. The code is compiled once for all replicates.

    Args:
        model: The model, whose real simulator makes the data. Or a network from `amortize`, which
            is tested across its designs and lengths in seconds, and takes only `seed` as an option.
        replicates: How many data sets.
        theta: Simulate all of them at this θ. With None, each has its own θ from the prior.
        method: "sample" or "emulate", which fits each data set.
        **sample_options: As for that function. Budgets apply to each replicate.
    """
    if method not in METHODS:
        raise ValueError(f'method must be "sample" or "emulate", not {method!r}.')
    replicates, inputs = (
        whole_number("replicates", replicates, 2),
        sample_options.pop("inputs", None),
    )
    rng = generator(sample_options.get("seed", 0), "calibrate")
    runner = model._runner if isinstance(model, Amortized) else unobserved(model, inputs)
    if theta is not None:
        theta, batch = stacked(runner.simulator.prior, theta, "theta")
        if batch:
            raise ValueError(f"theta holds {batch} values. Give one.")
    if isinstance(model, Amortized):
        if set(sample_options) - {"seed", "progress"} or inputs is not None or method != "sample":
            raise TypeError(
                "A network is calibrated as it was trained. Give it no option but seed."
            )
        truths, results = model._replicated(rng, replicates, theta)
    else:
        if theta is None:
            positions = prior_positions(rng, runner, replicates)
        else:
            positions = np.repeat(locate_inside(runner, theta, "theta"), replicates, axis=0)
        truths = runner.prior(positions).theta
        each = each_dataset(rng, runner, truths)
        results = fit_all(model, each, [inputs] * replicates, sample_options, method)

    fitted = [index for index, result in enumerate(results) if result.posterior.sizes["draw"]]
    if not fitted:
        cause = results[0].attrs["warnings"] if results else "every simulation failed."
        raise ValueError(f"No replicate has any draws: {cause}")
    ranks = {}
    for item in runner.simulator.prior.free:
        found = [
            _ranks(results[index].posterior[item.name].values, truths[item.name][index], rng)
            for index in fitted
        ]
        ranks.update(zip(entry_names(item.name, item.shape), np.transpose(found), strict=True))
    unconverged = sum(not results[index].attrs["converged"] for index in fitted)
    report = Calibration(ranks, theta is None, unconverged, replicates - len(fitted))
    if report.flagged or report.lost or unconverged > replicates / 10:
        warn_user(f"The calibration found trouble. Look at jaxsl.check for one fit.\n{report}")
    return report


def _ranks(draws: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The share of draws below the truth. Ties, as for an integer, are broken at random."""
    below, equal = (draws < truth).mean((0, 1)), (draws == truth).mean((0, 1))
    return np.ravel(below + rng.uniform(size=np.shape(truth)) * equal)
