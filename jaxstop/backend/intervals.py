"""Bound what a staged function can return, from bounds on its arguments.

One interval stands for all the entries of an array. An operation without a rule may give anything.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ..support.arrays import concrete
from .staging import Staged, shape_of


class Interval(NamedTuple):
    low: float
    high: float


ANYTHING = Interval(-math.inf, math.inf)

# The entries of their results are among those of their first operand.
_REARRANGING = {
    *("broadcast_in_dim", "copy", "dynamic_slice", "gather", "reduce_max", "reduce_min"),
    *("reshape", "rev", "slice", "squeeze", "stop_gradient", "transpose"),
}


def spanning(*intervals: Interval) -> Interval:
    return Interval(min(x.low for x in intervals), max(x.high for x in intervals))


def interval_of(function: Staged, arguments: Sequence[Interval]) -> Interval:
    """Of its one result."""
    return _read(function.operations.jaxpr.outvars[0], _of_variables(function, arguments))


def reads_past_an_end(function: Staged, arguments: Sequence[Interval]) -> bool:
    """Whether it is sure to index an array out of range. JAX would take the last entry."""
    known = _of_variables(function, arguments)
    for equation in function.operations.jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice":
            array, *starts = equation.invars
            rooms = np.subtract(shape_of(array).shape, equation.params["slice_sizes"])
            if any(_read(x, known).low > room for x, room in zip(starts, rooms, strict=True)):
                return True
    return False


def _of_variables(function: Staged, arguments: Sequence[Interval]) -> dict[Var, Interval]:
    return _evaluate(function.operations.jaxpr, [*map(_around, function.constants), *arguments])


def _around(array: object) -> Interval:
    known = concrete(array) if jnp.issubdtype(jnp.result_type(array), jnp.number) else None
    if known is None or not known.size or np.isnan(known).any():
        return ANYTHING
    return Interval(float(known.min()), float(known.max()))


def _read(atom: Var | Literal, known: dict[Var, Interval]) -> Interval:
    found = _around(atom.val) if isinstance(atom, Literal) else known.get(atom, ANYTHING)
    is_flag = shape_of(atom).dtype == bool
    return Interval(0, 1) if is_flag and found != Interval(0, 0) else found


def _evaluate(jaxpr: Jaxpr, inputs: Sequence[Interval]) -> dict[Var, Interval]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        results = _apply(equation, [_read(atom, known) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=False))
    return known


def _apply(equation: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    name, options = equation.primitive.name, equation.params
    if name == "jit":
        inner = getattr(options["jaxpr"], "jaxpr", options["jaxpr"])
        known = _evaluate(inner, operands)
        return [_read(atom, known) for atom in inner.outvars]
    if name in _REARRANGING:
        return operands[:1]
    if name == "reduce_sum":
        count = math.prod(shape_of(equation.invars[0]).shape[axis] for axis in options["axes"])
        return [_product(operands[0], Interval(count, count))]
    return [_RULES[name](*operands)] if name in _RULES else []


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0 for x in a for y in b]
    return Interval(min(corners), max(corners))


def _bitwise(a: Interval, b: Interval) -> Interval:
    low, high = spanning(a, b)
    is_bounded = low >= 0 and high < math.inf
    return Interval(0, 2 ** int(high).bit_length() - 1) if is_bounded else ANYTHING


def _remainder(a: Interval, b: Interval) -> Interval:
    size = max(-b.low, b.high)
    return Interval(max(min(a.low, 0), -size), min(max(a.high, 0), size))


_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "sub": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "neg": lambda a: Interval(-a.high, -a.low),
    "abs": lambda a: Interval(0, max(-a.low, a.high)),
    "sign": lambda a: Interval(-1, 1),
    "mul": _product,
    "rem": _remainder,
    "max": lambda a, b: Interval(max(a.low, b.low), max(a.high, b.high)),
    "min": lambda a, b: Interval(min(a.low, b.low), min(a.high, b.high)),
    "select_n": lambda which, *cases: cases[0] if which.high == 0 else spanning(*cases),
    "lt": lambda a, b: Interval(0, float(a.low < b.high)),
    "concatenate": spanning,
    "convert_element_type": lambda a: Interval(float(np.floor(a.low)), float(np.ceil(a.high))),
    **dict.fromkeys(("and", "or", "xor"), _bitwise),
}
