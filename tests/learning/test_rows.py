"""The fixed summaries of rows, which must be numbers whatever a vague prior simulates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsl._learning.rows.fixed import described, make_form, prepared
from jaxsl._learning.rows.scores import Guess, _context


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from([1, 20, 200]))
def test_they_are_finite_for_data_on_any_scales(seed, in_time, decades):
    rng, shape = np.random.default_rng(seed), (60, 1, 2)
    noise = rng.choice([0, 1e-9, 1, 30], shape) * rng.normal(size=(60, 23, 2))
    block = np.exp(noise) * 10 ** rng.uniform(-decades, decades / 4, shape)
    block *= rng.choice([1, 1, -1, 0], shape)
    block[rng.random(block.shape) < rng.choice([0, 0.9, 1], shape)] = np.nan
    form = make_form([block], in_time, 0)
    summaries, scales = described(form, prepared(form, block))
    assert np.isfinite(summaries).all()
    assert np.isfinite(_context(Guess(np.zeros((60, 1)), np.ones((60, 1, 1))), scales)).all()
