"""One round of training, and what is measured on the last one."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from jaxsl._inference.amortize.describing import Description
from jaxsl._inference.amortize.table import Corpus, joined_corpus
from jaxsl._learning import cascade as cascades
from jaxsl._learning.cascade import Approach, Cascade
from jaxsl._learning.ensemble import Threads
from jaxsl._learning.error import shared_bias
from jaxsl._learning.novelty import Novelty, make_novelty
from jaxsl._learning.rows.fixed import RowForm
from jaxsl._statistics.clouds import thinned
from jaxsl._statistics.sinh_arcsinh import SinhArcsinh

MOST_ERROR = 0.3  # in posterior sds; a greater estimated error gives a warning
_ERROR_PER_ROOT_GAIN = 1.8  # as measured on generated problems
_MOVED = 0.1  # a round that gains more nats per parameter than this is followed by a new correction
_LOTS_AT_ONCE = 128
_MEMORY_SHARE = 0.2  # the share of memory that the rows may take, which leaves room for copies
_MOST_JUDGED = 40_000
_KEPT_ERRORS = 4096


class Lesson(NamedTuple):
    cascade: Cascade
    earlier: Cascade | None  # as it was before this round
    corpus: Corpus
    approach: Approach  # the last correction's input, for every data set of the corpus
    gain: float  # the round's rise in held-out log density, in nats per parameter


def error_after(gain: Any) -> Any:
    """The estimated error of a posterior mean, in sds, after a round with this `Lesson.gain`."""
    return _ERROR_PER_ROOT_GAIN * np.sqrt(np.maximum(gain, 0))


def taught(
    rng: Generator,
    last: Lesson | None,
    new: list[Corpus],
    form: RowForm | None,
    scale: SinhArcsinh,
    threads: Threads,
    memory: float,
) -> Lesson:
    """One round of training on the earlier data sets and the `new` ones, a list that it empties.

    A correction is added if the last round gained much, and otherwise the last one is trained
    further. Once the rows outgrow the memory, none is added and the scorer is left as it is.
    """
    cascade, found = last.cascade if last else None, None
    sheets = [x.evidence.sheets for x in ([last.corpus] if last else []) + new]
    fits = all(sheets) and sum(x.cells.nbytes for x in sheets if x) < _MEMORY_SHARE * memory
    del sheets
    if last and form and not fits:
        corpus, found = _without_rows(last, new, threads)
    else:
        corpus = joined_corpus(([last.corpus] if last else []) + new)
        new.clear()
    points, before = scale.normal(corpus.positions), -np.inf
    training, held_out = (
        rng.permutation(np.flatnonzero(x)) for x in (~corpus.unseen, corpus.unseen)
    )
    if cascade is None:
        cascade = cascades.started(form, corpus.evidence.summaries)
    elif found is None:
        tests = cascades.approach(cascade, corpus.evidence.take(held_out), threads)
        before = cascades.held_out_score(cascade, tests, points[held_out])
    else:
        before = cascades.held_out_score(cascade, found.take(held_out), points[held_out])
    if found is None:
        extends = last is None or last.gain > _MOVED
        cascade, found = cascades.rescored(
            rng, cascade, corpus.evidence, points, training, extends, threads
        )
    cascade = cascades.refined(rng, cascade, found, points, training, held_out, threads)
    after = cascades.held_out_score(cascade, found.take(held_out), points[held_out])
    return Lesson(
        cascade, last.cascade if last else None, corpus, found, (after - before) / points.shape[1]
    )


def _without_rows(last: Lesson, new: list[Corpus], threads: Threads) -> tuple[Corpus, Approach]:
    """Add the `new` data sets to the corpus, and free their rows as soon as they are scored."""
    parts, approaches = [last.corpus.without_rows], [last.approach]
    while new:
        some = joined_corpus(new[:_LOTS_AT_ONCE])
        del new[:_LOTS_AT_ONCE]
        approaches.append(cascades.approach(last.cascade, some.evidence, threads))
        parts.append(some.without_rows)
    return joined_corpus(parts), jax.tree.map(lambda *x: np.concatenate(x), *approaches)


def checks_of(
    rng: Generator, lesson: Lesson, description: Description, scale: SinhArcsinh
) -> tuple[Novelty, float, np.ndarray]:
    """The fields `novelty`, `bias` and `errors` of `Knowledge`."""
    corpus, ensemble = lesson.corpus, lesson.cascade.corrections[-1].ensemble
    some = rng.permutation(len(corpus.positions))[:_MOST_JUDGED]
    means = cascades.corrected(ensemble, lesson.approach.take(some), Threads()).mean
    novelty = make_novelty(rng, *description.to_judge(corpus.evidence.summaries[some], means))
    tests = np.flatnonzero(corpus.unseen & corpus.first)[:_MOST_JUDGED]
    guess = cascades.corrected(ensemble, lesson.approach.take(tests), Threads())
    errors = (scale.normal(corpus.positions[tests]) - guess.mean) / guess.sds
    kept = thinned(errors, _KEPT_ERRORS).astype(np.float32)
    return novelty, shared_bias(guess.mean, errors), kept
