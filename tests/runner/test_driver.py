"""A stop is a status, and a compilation that failed is not remembered."""

import jax
import numpy as np
import pytest

from jaxsl._messages.exceptions import Stopped
from jaxsl._runner import compiler
from jaxsl._runner.driver import attempt, drive


def counting_until(error):
    yield from (1, 2)
    raise error


def test_a_stop_leaves_the_last_answer_and_its_reason():
    assert drive(counting_until(Stopped("max_seconds"))) == (2, "max_seconds")
    assert drive(iter([]), 7) == (7, "")
    ending = attempt(list, counting_until(Stopped("interrupt")))
    assert ending == (None, "interrupt")
    for method in (ending.answer, ending.unless_interrupted):
        with pytest.raises(Stopped, match="interrupt"):
            method()


def test_an_error_is_raised_once_the_last_answer_has_been_offered():
    saved = []
    with pytest.raises(KeyError):
        drive(counting_until(KeyError()), on_error=lambda _, latest: saved.append(latest))
    assert saved == [2]


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    def compiled():
        return compiler.compiled("doubled", lambda x: 2 * x, (np.ones(3),), jax.devices()[0])

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(compiler, "_compile", exhausted)
        compiled().result()
    assert compiler.execute(compiled().result(), np.ones(3)).tolist() == [2, 2, 2]
