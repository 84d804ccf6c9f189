import os

import pytest

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session")
def toy_result():
    from tests.helpers import TOY, fit

    return fit(TOY, [1.0, -2.0])
