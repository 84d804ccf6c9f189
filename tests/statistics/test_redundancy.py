"""The one screen for redundant summaries, which `sample` and `emulate` share."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsl._emulation.roles import _independent
from jaxsl._statistics.redundancy import linear_sources

QUICKLY = settings(deadline=None, derandomize=True, max_examples=30)
SEEDS = st.integers(0, 2**32 - 1)


@QUICKLY
@given(SEEDS)
def test_a_sum_is_found_with_its_sources_in_any_units(seed):
    rng = np.random.default_rng(seed)
    a, b, c, noise = rng.normal(size=(4, 300))
    rows = np.column_stack([a, b, c, 2 * a - c + 1, a + b + 0.01 * noise, a - b])
    rows = (rows * 10.0 ** rng.integers(-6, 7, 6)).astype(np.float32).astype(float)
    assert linear_sources(rows, np.finfo(np.float32).eps) == {3: [0, 2], 5: [0, 1]}


@QUICKLY
@given(SEEDS)
def test_the_emulator_also_finds_products_and_monotone_functions_in_a_rounded_table(seed):
    a, b, c = np.random.default_rng(seed).lognormal(size=(3, 500))
    rows = np.column_stack([a, b, a + b, a * b, np.log1p(a), 1000 + c])
    rounded = np.char.mod("%.7g", rows).astype(float)
    assert _independent(rounded).tolist() == [True, True, False, False, False, True]
