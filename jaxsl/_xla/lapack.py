"""Keeping batches of linear algebra from hanging a CPU.

Before version 0.12, jaxlib shares a large batch of LAPACK calls among XLA's threads, and waits for
them. The thread that waits is one of those. When every one of them does so, none is left to work.
So each such batch is cut into pieces that jaxlib finds too small to share.
"""

import math
from typing import Any

import jax
from jax import lax

SHARES_BATCHES = jax.__version_info__ < (0, 12)
_LEAST_SHARED = 200_000  # jaxlib shares a batch among threads from this many estimated operations
# Upper bounds on that estimate for one matrix, as multiples of its entries times its longer side.
_COSTS = {"cholesky": 1, "triangular_solve": 1} | dict.fromkeys(
    ("eig", "eigh", "geqp3", "geqrf", "householder_product", "lu", "qr", "schur", "svd"), 30
)


def in_small_batches(value: Any) -> Any:
    """Cut the large LAPACK batches in a jaxpr or an operation's setting. Copy only what changes."""
    if type(value) is tuple:
        parts = tuple(map(in_small_batches, value))
        return value if _same(parts, value) else parts
    if getattr(value, "jaxpr", value) is not value:
        inner = in_small_batches(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if hasattr(value, "eqns"):
        equations = list(map(_cut, value.eqns))
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    return value


def _same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))


def _cut(equation: Any) -> Any:
    if (cost := _COSTS.get(equation.primitive.name)) is None:
        params = {name: in_small_batches(x) for name, x in equation.params.items()}
        unchanged = _same(params.values(), equation.params.values())
        return equation if unchanged else equation.replace(params=params)
    inputs = [x.aval for x in equation.invars]
    batch = inputs[0].shape[:-2]
    own = [x.shape[len(batch) :] for x in inputs]
    cost *= max(map(math.prod, own)) * max(own[0])
    if math.prod(batch) <= (piece := max((_LEAST_SHARED - 1) // max(cost, 1), 1)):
        return equation

    def piece_by_piece(*arrays: Any) -> Any:
        flat = [x.reshape(-1, *shape) for x, shape in zip(arrays, own, strict=True)]
        found = lax.map(
            lambda x: equation.primitive.bind(*x, **equation.params), flat, batch_size=piece
        )
        return [x.reshape(*batch, *x.shape[1:]) for x in jax.tree.leaves(found)]

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
    (call,) = jax.make_jaxpr(jax.jit(piece_by_piece))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
