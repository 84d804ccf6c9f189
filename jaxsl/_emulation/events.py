"""The chance that summaries equal their observed values, given θ and the other summaries."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit

from jaxsl._emulation.normal import score_squares
from jaxsl._emulation.regression import FREE, LINEAR, Terms, bounded_logit, logistic, terms_of

_MOST_PARTNERS = 20  # other summaries or events that the chance of one event may depend on


class Events(NamedTuple):
    """Logistic regressions for k events, after d continuous summaries."""

    marginal: np.ndarray  # [F, k], of the log odds given θ alone
    offset: np.ndarray  # [k]
    gain: np.ndarray  # [k], what multiplies those log odds once the partners are known
    slopes: np.ndarray  # [d + k, k], on the residuals of the summaries and events before


def fit_events(terms: Terms, outcomes: np.ndarray, innovations: np.ndarray, steps: int) -> Events:
    size, before = outcomes.shape[1], innovations.shape[1]
    marginal = np.zeros((len(terms.groups), size))
    for j in range(size):
        marginal[:, j] = logistic(terms, outcomes[:, j], steps)
    events = Events(marginal, np.zeros(size), np.ones(size), np.zeros((before + size, size)))
    logits = bounded_logit(terms.values @ marginal)
    errors, ones = np.hstack([innovations, outcomes - expit(logits)]), terms.values[:, :1]
    for j in range(size):
        squares = score_squares(ones, errors[:, : before + j], errors[:, before + j])[0]
        partners = np.argsort(-squares)[:_MOST_PARTNERS]
        partners = partners[squares[partners] > chdtri(1, 0.01 / max(len(squares), 1))]
        if len(partners):
            values = np.column_stack([ones, logits[:, j], errors[:, partners]])
            groups = np.array([FREE] + [LINEAR] * (len(partners) + 1))
            found = logistic(terms_of(values, groups), outcomes[:, j], steps + 2)
            events.offset[j], events.gain[j], events.slopes[partners, j] = *found[:2], found[2:]
    return events


def log_chance(logits: np.ndarray) -> np.ndarray:
    return -np.log1p(np.exp(-bounded_logit(logits)))


def log_probability(
    events: Events, features: np.ndarray, outcomes: np.ndarray, innovations: np.ndarray
) -> np.ndarray:
    """Log probabilities [m, t] of outcomes [t, k] at m values of θ, given innovations [m, t, d]."""
    logits = bounded_logit(features @ events.marginal)[:, None]
    if events.slopes.any():
        errors = np.concatenate([innovations.clip(-5, 5), outcomes - expit(logits)], axis=-1)
        logits = events.offset + events.gain * logits + errors @ events.slopes
    return log_chance(np.where(outcomes, logits, -logits)).sum(-1)
