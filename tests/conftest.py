import gc
import os
import signal
from contextlib import ExitStack

import pytest

from tests import compilation

os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on other workers' cores

# Files of whole fits, and single long ones. The default run would pass five minutes with them.
LENGTHY = (
    "tests/analysis/test_evidence.py",
    "tests/inference/test_batches.py",
    "tests/inference/test_bolfi.py",
    "tests/inference/test_budgets.py",
    "tests/inference/test_emulate_running.py",
    "tests/inference/test_emulate_tables.py",
    "tests/inference/test_mode.py",
    "tests/inference/test_variational.py",
    "tests/inference/test_workflow.py",
    "tests/likelihoods/test_likelihoods_robust.py",
    "tests/model/test_simulator_habits.py",
    "tests/results/test_changed_runs.py",
    "tests/runner/test_accelerator.py",
    "tests/inference/test_learning_runs.py",
    "tests/inference/test_amortize.py",
    "tests/inference/test_bad_inputs.py::test_a_constant_summary",
    "tests/inference/test_bad_inputs.py::test_a_summary_that_is_the_sum_of_two_others",
    "tests/inference/test_bad_inputs.py::test_failed_simulations_count_against_theta",
    "tests/inference/test_emulate.py::test_a_result_is_continued_with_new_noise",
    "tests/inference/test_emulate.py::test_an_observation_that_the_model_cannot_produce_is_named",
    "tests/model/test_from_numpy.py::test_defaults_are_right_and_count_every_simulation",
    "tests/model/test_from_numpy.py::test_draws_do_not_depend_on_the_workers",
    "tests/inference/test_posteriors.py::test_improper_prior_is_searched_from_the_start",
    "tests/inference/test_posteriors.py::test_one_parameter_and_one_summary",
    "tests/inference/test_posteriors.py::test_unbiased_likelihood_is_exact_at_small_m",
    "tests/inference/test_posteriors.py::test_walks_adapt_and_give_the_closed_form",
    "tests/analysis/test_reports.py::test_screen_finds_both_modes",
)


def pytest_addoption(parser):
    parser.addoption(
        "--optimize",
        choices=["yes", "no"],
        help="whether XLA optimises, as it does for users (default: only if -m is given)",
    )


def pytest_configure(config):
    # A background job ignores Ctrl-C, and the tests that send it would wait for ever.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):
        default = "no" if config.getoption("markexpr") == "not slow" else "yes"
        stack = ExitStack()
        config.add_cleanup(stack.close)
        stack.enter_context(
            compilation.environment((config.getoption("optimize") or default) == "yes")
        )


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Imports and JAX's traces leave millions of objects, which are not worth scanning often."""
    gc.set_threshold(100_000)
    try:
        return (yield)
    finally:
        gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # each compiles, and has a quick test elsewhere
            item.add_marker("ci")
        if item.get_closest_marker("ci"):
            item.add_marker("slow")
        if item.nodeid.startswith(LENGTHY) and not item.get_closest_marker("slow"):
            item.add_marker("lengthy")
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def optimization(request, monkeypatch):
    compilation.heed_the_environment()
    if request.node.get_closest_marker("optimized"):
        monkeypatch.setattr(compilation, "OVERRIDES", {})


@pytest.fixture(scope="session")
def toy_result():
    from tests.helpers import TOY, fit

    return fit(TOY, [1.0, -2.0])
