import gc
import os

import pytest

os.environ["MPLBACKEND"] = "agg"
# JAX's caches grow large over the suite, and full collections would walk them again and again.
gc.set_threshold(20_000, 20, 100)


@pytest.fixture(scope="session")
def toy_result():
    from tests.helpers import TOY, fit

    return fit(TOY, [1.0, -2.0])
