"""A model is its traced program, so compiled code is shared when it can be, and never stale."""

import random
import sys
from functools import partial
from types import ModuleType, SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax._src.interpreters.partial_eval import trace_to_jaxpr
from numpyro.contrib.control_flow import cond, scan

import jaxsl
from jaxsl._model import tracing
from jaxsl._model.inspection import inspect_model
from jaxsl._model.program import program_of
from tests.helpers import TOY, fit

LEVEL, SETTINGS, ARRAY = 1.0, {"level": 1.0}, np.ones(())
OPTIONS, MODULE = SimpleNamespace(level=1.0), ModuleType("settings")
MODULE.level, MODULE.itself = 1.0, MODULE
HERE = sys.modules[__name__]


def level():
    return LEVEL


def add_level(total, _):
    return total + LEVEL, None


def level_of(index, carry):
    return LEVEL


def times_level(x):
    return x * LEVEL


jitted_level, inlined_level = jax.jit(level), jax.jit(times_level, inline=True)
ONE, UNIVERSAL = np.ones(1), jnp.frompyfunc(times_level, 1, 1)


class Population:
    def __init__(self):
        self.level = 1.0

    def read(self):
        return self.level


class Base:
    level = 1.0


class Heir(Base):
    pass


POPULATION, HEIR, SERIES = Population(), Heir(), pd.Series([1.0])
HIDDEN = {
    "inline": lambda: inlined_level(1.0),
    "piecewise": lambda: jnp.piecewise(ONE, [ONE > 0], [times_level, 0.0]),
    "apply": lambda: jnp.ones(1).at[0].apply(times_level),
    "frompyfunc": lambda: UNIVERSAL(1.0),
}
READERS = {
    **{k: (x, lambda patch: patch.setattr(HERE, "LEVEL", 5.0)) for k, x in HIDDEN.items()},
    "global": (level, lambda patch: patch.setattr(HERE, "LEVEL", 5.0)),
    "jit": (jitted_level, lambda patch: patch.setattr(HERE, "LEVEL", 5.0)),
    "scan": (
        lambda: jax.lax.scan(add_level, 0.0, length=1)[0],
        lambda patch: patch.setattr(HERE, "LEVEL", 5.0),
    ),
    "loop": (
        lambda: jax.lax.fori_loop(0, 1, level_of, 0.0),
        lambda patch: patch.setattr(HERE, "LEVEL", 5.0),
    ),
    "cond": (
        lambda: jax.lax.cond(jnp.array(True), level_of, level_of, 0, 0),
        lambda patch: patch.setattr(HERE, "LEVEL", 5.0),
    ),
    "helper": (lambda: level(), lambda patch: patch.setattr(HERE, "level", lambda: 5.0)),
    "dict": (lambda: SETTINGS["level"], lambda patch: patch.setitem(SETTINGS, "level", 5.0)),
    "array": (lambda: float(ARRAY), lambda patch: ARRAY.fill(5)),
    "namespace": (lambda: OPTIONS.level, lambda patch: patch.setattr(OPTIONS, "level", 5.0)),
    "module": (lambda: MODULE.itself.level, lambda patch: patch.setattr(MODULE, "level", 5.0)),
    "inherited": (lambda: HEIR.level, lambda patch: patch.setattr(Base, "level", 5.0)),
    "pandas": (lambda: SERIES[0], lambda patch: SERIES.update(pd.Series([5.0]))),
    "method": (POPULATION.read, lambda patch: patch.setattr(POPULATION, "level", 5.0)),
}


@pytest.fixture(autouse=True)
def ones():
    ARRAY.fill(1)
    SERIES[0] = 1.0


@pytest.mark.parametrize("name", READERS)
def test_a_changed_value_reaches_the_simulator(name, monkeypatch):
    read, change = READERS[name]
    model = TOY.replace(simulate=partial(lambda theta, z, read: theta["x"] + read(), read=read))
    assert jaxsl.simulate(model, {"x": 0.0}).tolist() == [1, 1]
    change(monkeypatch)
    assert jaxsl.simulate(model, {"x": 0.0}).tolist() == [5, 5]


def test_a_changed_closure_reaches_the_prior_the_summaries_and_the_likelihood():
    def prior():
        numpyro.sample("x", dist.Normal(centre, 1e-3).expand([2]))

    def likelihood(simulated, observed):
        return weight * jnp.sum(observed)

    model = TOY.replace(prior=prior, summarize=lambda x: scale * x)
    for centre, scale, weight in ((1, 1, 1), (1, 1, 3), (1, 2, 3), (9, 2, 3)):
        drawn = jaxsl.predict(model, draws=2).prior["x"]
        np.testing.assert_allclose(drawn, centre, atol=0.01)
        value = jaxsl.log_likelihood(
            model, {"x": centre}, [1.0, 1.0], likelihood=likelihood, simulations_per_step=4
        )
        assert value == 2 * scale * weight


def test_a_change_leaves_the_users_own_compiled_code_alone(monkeypatch):
    monkeypatch.setattr(tracing, "_MOST_AXES", 1)
    traces = []
    unrelated = jax.jit(lambda x: traces.append(x) or x + 1)
    model = TOY.replace(simulate=lambda theta, z: theta["x"] + jitted_level())
    for value in (2.0, 3.0):
        unrelated(0.0)
        monkeypatch.setattr(HERE, "LEVEL", value)
        assert jaxsl.simulate(model, {"x": 0.0})[0] == value
    unrelated(0.0)
    assert len(traces) == 1


def test_old_traces_are_freed(monkeypatch):
    monkeypatch.setattr(tracing, "_MOST_AXES", 2)
    kept = [inspect_model(TOY) and trace_to_jaxpr.cache_info().currsize for _ in range(8)]
    assert max(kept[4:]) <= max(kept[2:4])


class Shifted(dist.Distribution):
    support = dist.constraints.real

    def __init__(self, centre):
        self.centre = centre
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.centre + jax.random.normal(key, sample_shape)

    def log_prob(self, value):
        return -((value - self.centre) ** 2) / 2


def test_priors_that_differ_in_an_undeclared_attribute():
    models = [TOY.replace(prior={"x": Shifted(centre).expand([2])}) for centre in (0.0, 50.0)]
    assert models[0] != models[1] and models[0] == models[0].replace()
    means = [float(jaxsl.predict(model, draws=64).prior["x"].mean()) for model in models]
    np.testing.assert_allclose(means, [0, 50], atol=0.5)


def test_models_that_compute_the_same_share_their_code():
    def renamed(values, normals):
        unused = jnp.exp(normals)  # noqa: F841
        return values["x"] + normals

    def rich():
        def simulate(theta, key):
            steps = jax.random.gamma(key, 2.0, (5, 2))
            total = jax.lax.scan(lambda a, b: (jax.nn.relu(a + b), None), theta["x"], steps)[0]
            return jnp.linalg.solve(jnp.eye(2) + 1, total.at[0].add(jnp.median(steps)))

        return TOY.replace(simulate=simulate, noise=None)

    assert inspect_model(TOY.replace(simulate=renamed))[0] == inspect_model(TOY)[0]
    assert inspect_model(rich())[0] == inspect_model(rich())[0]


OPERATIONS = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum]
FORMULAS = st.recursive(
    st.sampled_from(["x", "y", 1.0, 1.0000001, 2.0]),
    lambda inner: st.tuples(st.sampled_from(OPERATIONS), inner, inner),
    max_leaves=5,
)


@settings(deadline=None, derandomize=True, max_examples=60)
@given(FORMULAS, FORMULAS)
def test_programs_are_equal_exactly_when_their_formulas_are(first, second):
    def value(formula, x, y):
        if not isinstance(formula, tuple):
            return {"x": x, "y": y}[formula] if isinstance(formula, str) else np.float32(formula)
        return formula[0](*(value(part, x, y) for part in formula[1:]))

    one, again, other = (
        program_of(partial(value, formula), np.float32(0), np.float32(0))
        for formula in (first, first, second)
    )
    assert one == again and (one == other) == (first == second)


def test_a_large_constant_counts_in_every_entry():
    table = np.zeros(5000, np.float32)
    model = TOY.replace(simulate=lambda theta, z: theta["x"] + jnp.sum(table))
    assert jaxsl.simulate(model, {"x": 0.0})[0] == 0
    table[2500] = 3
    assert jaxsl.simulate(model, {"x": 0.0})[0] == 3


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "change",
    [
        {"simulate": lambda theta, z: theta["x"] + np.random.normal() + 0.5 * z},
        {"simulate": jax.jit(lambda theta, z: theta["x"] + random.random() + z)},
        {"noise": lambda key: jax.random.normal(jax.random.key(random.getrandbits(30)), (2,))},
        {"summarize": lambda x: x + GENERATOR.normal(size=2)},
        {"prior": lambda: numpyro.sample("x", dist.Normal(GENERATOR.normal(size=2)))},
    ],
    ids=["numpy", "jit", "key", "summarize", "prior"],
)
def test_randomness_from_outside_jax_is_refused(change):
    with pytest.raises(ValueError, match=r"does not come from its key.*from_numpy"):
        fit(TOY.replace(**change), [1.0, -2.0])


def test_a_design_drawn_from_a_fixed_seed_is_a_constant():
    model = TOY.replace(simulate=lambda theta, z: theta["x"] + np.random.default_rng(1).random())
    assert jaxsl.simulate(model, {"x": 0.0})[0] == pytest.approx(np.random.default_rng(1).random())


def test_a_prior_may_loop_but_not_sample_in_a_loop():
    def walk():
        scan(lambda x, _: (numpyro.sample("x", dist.Normal(x)),) * 2, 0.0, None, length=2)

    def branch():
        first, second = (lambda _, m=m: numpyro.sample("x", dist.Normal(m)) for m in (0, 5))
        cond(numpyro.sample("a", dist.Normal()) > 0, first, second, None)

    def summed():
        steps = numpyro.sample("steps", dist.Normal(1, 1e-3).expand([2]))
        scan(lambda x, step: (numpyro.deterministic("x", x + step),) * 2, 0.0, steps)

    for prior in (walk, branch):
        with pytest.raises(ValueError, match=r"samples 'x' inside scan or cond.*deterministic"):
            fit(TOY.replace(prior=prior), [1.0, -2.0])
    drawn = jaxsl.predict(TOY.replace(prior=summed), draws=2).prior["x"]
    np.testing.assert_allclose(drawn[0, 0], [1, 2], atol=0.02)


def scaled_by(weights, inner="plain"):
    def scaled(x):
        return x * weights

    wrapped = {
        "plain": scaled,
        "jit": jax.jit(scaled),
        "scan": lambda x: jax.lax.scan(lambda x, _: (scaled(x), None), x, length=1)[0],
    }[inner]
    return TOY.replace(simulate=lambda theta, z: wrapped(theta["x"]))


def compiled_total(model):
    """The sum of the summaries at x = 1, from a program that jaxsl compiles and keeps."""
    options = {"likelihood": lambda simulated, _: simulated[0].sum(), "simulations_per_step": 4}
    return jaxsl.log_likelihood(model, {"x": 1.0}, [1.0, 1.0], **options)


@pytest.mark.parametrize("inner", ["plain", "jit", "scan"])
@pytest.mark.parametrize("kind", [float, int])
def test_an_array_changed_in_place_reaches_the_simulator(kind, inner):
    weights = np.ones(2, kind)
    model = scaled_by(weights, inner)
    assert compiled_total(model) == 2
    weights *= 5
    assert jaxsl.simulate(model, {"x": 1.0}).tolist() == [5, 5]
    assert compiled_total(model) == 10


def test_an_array_changed_in_place_reaches_the_prior():
    low, high = np.zeros(2), np.ones(2)
    model = TOY.replace(prior={"x": dist.Uniform(low, high)})
    users_own = jax.jit(lambda x: x + low + high)  # which keeps JAX's copies of them alive
    for _ in range(2):
        users_own(0.0)
        drawn = jaxsl.predict(model, draws=20).prior["x"].values
        assert ((low < drawn) & (drawn < high)).all()
        low += 5
        high += 5


@pytest.mark.parametrize("inner", ["plain", "jit"])
@pytest.mark.parametrize("order", [("float32", "float64"), ("float64", "float32")], ids="-".join)
def test_one_array_serves_both_precisions(order, inner):
    weights = np.random.default_rng([len(inner), int(order[0][-2:])]).uniform(size=2)
    model = scaled_by(weights, inner)
    for dtype in order:
        expected = weights.astype(dtype).sum(dtype=float)
        assert compiled_total(model.replace(dtype=dtype)) == pytest.approx(expected, abs=1e-14)
    assert jax.jit(lambda x: x * weights)(1.0).dtype == np.float32


def test_a_prior_may_share_an_array_with_the_simulator():
    weights = np.array([2.0, 3.0])
    assert compiled_total(scaled_by(weights).replace(prior={"x": dist.Normal(weights)})) == 5


def test_an_array_that_is_used_twice_is_one_constant():
    weights = np.ones(100)
    assert len(jax.make_jaxpr(lambda x: x * weights + weights)(1.0).consts) == 1
