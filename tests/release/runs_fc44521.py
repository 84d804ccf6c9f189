"""The calls that wrote the fixtures of release fc44521, which added `emulate` and the rewriter.

A checkpoint belongs to its call, so these models and options must go on computing the same.
"""

import jax

import jaxsl

from .runs import DATA, FIXTURES, NOISE_SD, NUMPY, PRIOR, normal_pair

FOLDER = FIXTURES.with_name("fc44521")
BATCH = [DATA, -DATA]


def from_a_child(key):
    return NOISE_SD * normal_pair(jax.random.split(key)[1])


def keyed(theta, key):
    return theta["x"] + from_a_child(key)


def tied(theta, key):
    """That release's rewriter took the two halves apart."""
    return theta["x"] + (jax.checkpoint(from_a_child)(key) + from_a_child(key)) / 2


KEYED, TIED = jaxsl.Model(PRIOR, keyed), jaxsl.Model(PRIOR, tied)
QUIET = {"progress": False}
CALLS = {
    "sample": lambda **options: jaxsl.sample(KEYED, DATA, **QUIET, **options),
    "sample-tied": lambda **options: jaxsl.sample(TIED, DATA, **QUIET, **options),
    "batch": lambda **options: jaxsl.sample_many(KEYED, BATCH, **QUIET, **options),
    "emulate": lambda **options: jaxsl.emulate(KEYED, DATA, simulations=1000, **QUIET, **options),
    "emulate-tied": lambda **options: jaxsl.emulate(
        TIED, DATA, simulations=1000, **QUIET, **options
    ),
    "emulate-numpy": lambda **options: jaxsl.emulate(
        NUMPY, DATA, simulations=1000, **QUIET, **options
    ),
}
