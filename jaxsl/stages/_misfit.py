"""Telling the user, by name, which summaries the model cannot produce."""

import numpy as np
from scipy.special import chdtrc

from jaxsl._estimation.black_box import BlackBox
from jaxsl._messages.exceptions import MisfitWarning
from jaxsl._runner.runner import Runner
from jaxsl._statistics.misfit import FAR
from jaxsl.likelihoods._base import Likelihood
from jaxsl.stages._base import Population
from jaxsl.stages._pilot import Pilot

_OUTSIDE = 15.0  # nats below the least likely of the survey's draws
# Q is estimated, and tails are rarely quite Gaussian, so only a wide excess is a gross misfit.
_GROSS_EXCESS, _GROSS_LEVEL = 1.5, 1e-6  # what Q is divided by; its χ² tail probability then


def report_misfit(
    runner: Runner, likelihood: Likelihood, pilot: Pilot, population: Population
) -> None:
    far, gross = np.abs(pilot.deviations) > FAR, is_gross(likelihood, pilot)
    box = runner.black_box(population.selection)
    beyond = [] if runner.simulator.prior.improper else _beyond_prior(box, population)
    if far.any() or gross:
        worst = np.argsort(-np.abs(pilot.deviations))[: min(far.sum(), 8) or 3]
        listed = [f"{box.names[i]} ({pilot.deviations[i]:+.3g} sds)" for i in worst]
        joint = "" if far.any() else " together, though each alone is plausible. The furthest are"
        advice = (
            "The robust likelihood discounts them: see sample_stats['adjustment']."
            if likelihood._absorbs_misfit
            else "The posterior may mislead. Improve the model or the prior, leave them out "
            'with model.drop_summaries, or use likelihood="misspecified".'
        )
        problem = f"The model cannot produce the observed summaries{joint}: {', '.join(listed)}."
        runner.log.warn(f"{problem} {advice}", MisfitWarning)
    elif beyond:
        runner.log.warn(
            f"The model cannot produce the observed {', '.join(beyond)} unless θ goes far "
            "outside the prior. Check the units of the data, or widen the prior.",
            MisfitWarning,
        )


def is_gross(likelihood: Likelihood, pilot: Pilot) -> bool:
    """Whether the misfit is so bad that it would drive M up without end."""
    if likelihood._absorbs_misfit or not np.isfinite(pilot.distance):
        return False
    return bool(chdtrc(len(pilot.deviations), pilot.distance / _GROSS_EXCESS) < _GROSS_LEVEL)


def _beyond_prior(box: BlackBox, population: Population) -> list[str]:
    survey = population.survey
    if (
        np.median(box.log_prior(population.positions))
        > box.log_prior(survey.points).min() - _OUTSIDE
    ):
        return []
    rows = survey.summaries[:, list(population.selection.kept)]
    excess = np.maximum(box.observed - rows.max(0), rows.min(0) - box.observed)
    return [box.names[index] for index in np.flatnonzero(excess > np.ptp(rows, axis=0) / 4)]
