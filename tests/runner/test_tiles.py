"""Rows are mapped in tiles, and quick tiles share a call."""

import time

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsl._runner import compiler

TILE, LOOPED = 4, 5


def affine(slope, shift, row, weight):
    return jnp.append(slope * row + shift, weight)


def mapped(own, count, calls):
    rng = np.random.default_rng(count)
    rows, weights = rng.integers(99, size=(count, 2)), rng.integers(99, size=count)
    report = lambda size, _: calls.append(size)  # noqa: E731
    found = own.map_rows(affine, 3, (rows, weights), np.int64(1), TILE, True, report, LOOPED)
    np.testing.assert_array_equal(found, np.column_stack([3 * rows + 1, weights]))


def test_every_row_is_mapped_and_reported_once_however_the_tiles_are_shared(monkeypatch):
    monkeypatch.setattr(compiler, "_SECONDS_PER_CALL", 1e6)
    own = compiler.Compiler()
    for count in (1, 3, 4, 5, 19, 20, 21, 41, 97, 10_000):
        mapped(own, count, calls := [])
        assert sum(calls) == count
    assert max(calls) == TILE * LOOPED


@pytest.mark.parametrize("earlier", [0, 1])
def test_slow_or_untimed_tiles_get_a_call_each_so_that_a_deadline_is_kept(earlier, monkeypatch):
    def slowly(*arguments, execute=compiler.execute):
        time.sleep(compiler._SECONDS_PER_CALL)
        return execute(*arguments)

    monkeypatch.setattr(compiler, "execute", slowly)
    own = compiler.Compiler()
    for _ in range(1 + earlier):
        mapped(own, 6 * TILE, calls := [])
    assert calls == [TILE] * 6
