"""Run a user's function of one path on many, in a form that XLA vectorises.

`vmap` moves the paths to the front for many operations, and leaves loops over a handful of assets
innermost. Here each operation is mapped on its own, so the paths stay last. A function with any
operation that is not one of JAX's plain ones, such as a callback, is left whole to `vmap`.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from ..support.arrays import each_path, real
from .fusion import in_memory, unfused
from .rows import row_max, row_min, row_sum
from .staging import Staged, on_its_own

# Up to this many numbers are sorted by comparisons that are written out.
_MOST_SORTED = 16
# These treat each entry alone, and may be given a scalar for any operand.
_ENTRYWISE = {"add", "sub", "mul", "div", "max", "min", "pow", "eq", "ne", "lt", "le", "gt", "ge"}
_REDUCTIONS: dict[str, Callable[[Array], Array]] = {
    "reduce_max": row_max,
    "reduce_min": row_min,
    "reduce_sum": row_sum,
}
# It sees an operation on real numbers that vary along paths, with its operands and its first
# result, and gives the result to go on with.
Visitor: TypeAlias = Callable[[JaxprEqn, list[Array], Array], Array]
# Their real results are constant between their jumps.
_STEPS = {"sign", "floor", "ceil", "round"}


class _Value(NamedTuple):
    array: Array
    has_paths: bool  # on one last axis
    varies: bool = False  # whether it is real, and changes with the paths' real numbers


class Intercepted(Staged):
    """A function that runs on paths in a way of its own."""

    @abc.abstractmethod
    def on_paths(
        self, shared: Sequence[Array], arrays: Sequence[Array], matters: Array | bool
    ) -> Array: ...


def on_paths(
    function: Callable[..., Array],
    shared: Sequence[Array],
    *arrays: Array,
    matters: Array | bool = True,
) -> Array:
    """`function(*shared, *vectors)` of each path's vectors, in arrays of shape (rows, *paths).

    `matters` says on which paths the result will be used.
    """
    if isinstance(function, Intercepted):
        return function.on_paths(shared, arrays, matters)
    if not isinstance(function, Staged) or not function.operations.are_plain:
        return each_path(functools.partial(function, *shared), *arrays)
    return interpreted(function, shared, arrays)


def interpreted(
    function: Staged, shared: Sequence[Array], arrays: Sequence[Array], visit: Visitor | None = None
) -> Array:
    paths = jnp.broadcast_shapes(*(array.shape[1:] for array in arrays))
    rows = [jnp.broadcast_to(x, (len(x), *paths)).reshape(len(x), -1) for x in arrays]
    inputs = [_Value(x, False) for x in function.inputs(*shared)]
    inputs += [_Value(x, True, _is_real(x)) for x in rows]
    (result,) = _evaluate(function.operations.jaxpr, inputs, visit)
    array = _spread(result, math.prod(paths))
    return array.astype(real()).reshape((*array.shape[:-1], *paths))


def _evaluate(jaxpr: Jaxpr, inputs: list[_Value], visit: Visitor | None) -> list[_Value]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Var | Literal) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(jaxpr, equation, [read(atom) for atom in equation.invars], visit)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(
    jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Value], visit: Visitor | None
) -> list[_Value]:
    name, options = equation.primitive.name, equation.params
    bind = functools.partial(jax.core.eval_jaxpr, on_its_own(jaxpr, equation), ())
    arrays = [x.array for x in operands]
    if not any(x.has_paths for x in operands):
        return [_Value(x, False) for x in bind(*arrays)]
    if name == "jit" and not getattr(options["jaxpr"], "consts", ()):
        # It compares only to find its interval, and is continuous.
        inner_visit = None if options["name"] == "_interp" else visit
        return _evaluate(
            getattr(options["jaxpr"], "jaxpr", options["jaxpr"]), operands, inner_visit
        )
    paths = next(x.array.shape[-1] for x in operands if x.has_paths)
    if name == "concatenate":
        # Fused with the join, the arithmetic of its parts would not be vectorised.
        parts = in_memory([_spread(x, paths) for x in operands])
        results = [in_memory(lax.concatenate(parts, options["dimension"]))]
    elif name == "sort" and len(arrays) == 1 and _is_short(arrays[0], options["dimension"]):
        results = [unfused(_sorted, arrays[0])]
    elif name in _REDUCTIONS and options["axes"] == (0,) and _is_short(arrays[0], 0):
        results = [_REDUCTIONS[name](arrays[0])]
    elif name in _ENTRYWISE:
        results = bind(*jnp.broadcast_arrays(*(_spread(x, paths) for x in operands)))
    else:
        results = jax.vmap(bind, [-1 if x.has_paths else None for x in operands], -1)(*arrays)
    varies = any(x.varies for x in operands)
    if varies and visit is not None and results:
        results = [visit(equation, [_spread(x, paths) for x in operands], results[0]), *results[1:]]
    return [_Value(x, True, varies and _is_real(x) and name not in _STEPS) for x in results]


def _is_real(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def _spread(value: _Value, paths: int) -> Array:
    if value.has_paths:
        return value.array
    return jnp.broadcast_to(jnp.expand_dims(value.array, -1), (*jnp.shape(value.array), paths))


def _is_short(array: Array, axis: int) -> bool:
    return _is_real(array) and array.ndim == 2 and axis == 0 and 0 < len(array) <= _MOST_SORTED


def _sorted(array: Array) -> Array:
    """XLA's own sort calls a function for every comparison on every path. NaN goes last."""
    rows = list(array)
    for low, high in _comparisons(len(rows)):
        a, b = rows[low], rows[high]
        swaps = (a > b) | (a != a)
        rows[low], rows[high] = jnp.where(swaps, b, a), jnp.where(swaps, a, b)
    return jnp.stack(rows)


def _comparisons(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's odd-even merge sort, of runs that double in length."""
    for run in (2**k for k in range((count - 1).bit_length())):
        for gap in (run >> k for k in range(run.bit_length())):
            for low in range(gap % run, count - gap):
                is_in_one_merge = low // (2 * run) == (low + gap) // (2 * run)
                if is_in_one_merge and (low - gap % run) % (2 * gap) < gap:
                    yield low, low + gap
