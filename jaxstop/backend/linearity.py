"""Find out from its operations whether a function is affine in one of its arguments."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .staging import shape_of

# These only add or move their operands.
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "concatenate", "stack"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "split"}
# These are linear in their first operand, in all but their first, and in either one of two.
_IN_THE_FIRST = {"div", "dynamic_slice", "gather", "convert_element_type"}
_IN_THE_REST, _PRODUCTS = {"select_n"}, {"mul", "dot_general"}


def is_affine(jaxpr: Jaxpr, moving: Sequence[bool]) -> bool:
    """In the inputs that are `moving`. An operation that is not known here makes it False."""
    return _moving_outputs(jaxpr, moving) is not None


def _moving_outputs(jaxpr: Jaxpr, inputs: Sequence[bool]) -> list[bool] | None:
    moving = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def which_move(variables: Sequence[Var | Literal]) -> list[bool]:
        return [isinstance(x, Var) and x in moving for x in variables]

    for equation in jaxpr.eqns:
        if any(operands := which_move(equation.invars)):
            if (results := _moving_results(equation, operands)) is None:
                return None
            moving.update(x for x, flag in zip(equation.outvars, results, strict=True) if flag)
    return which_move(jaxpr.outvars)


def _moving_results(equation: JaxprEqn, operands: list[bool]) -> list[bool] | None:
    name = equation.primitive.name
    if name in ("jit", "pjit"):
        return _moving_outputs(equation.params["jaxpr"].jaxpr, operands)
    is_linear = (
        name in _LINEAR
        or (name in _IN_THE_FIRST and not any(operands[1:]))
        or (name in _IN_THE_REST and not operands[0])
        or (name in _PRODUCTS and not all(operands))
    )
    is_real = all(jnp.issubdtype(shape_of(x).dtype, jnp.floating) for x in equation.outvars)
    return [True] * len(equation.outvars) if is_linear and is_real else None
