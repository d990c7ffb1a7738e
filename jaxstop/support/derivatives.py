"""Pieces whose value is trivial and whose derivative carries the meaning."""

import functools
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .arrays import concrete, is_traced
from .maths import safe_divide
from .settings import with_usual_promotion
from .types import Scalar

JUMP_MESSAGE = (
    "The payoff jumps, and a derivative taken along paths would miss the jump. Replace it by "
    "a steep ramp, such as jnp.clip((x[0] - strike) / width + 0.5, 0, 1), or use "
    "jaxstop.KnockOut for a barrier."
)
_SECOND_ORDER = (
    "Second derivatives of a Monte Carlo price cannot be taken by autodiff, because the paths are "
    "kinked where they stop. Use jaxstop.greeks(...).gamma."
)


@jax.custom_jvp
def crossing(margin: Float[Array, "..."], width: Float[Array, "..."]) -> Float[Array, "..."]:
    """Zero, with the derivative of a step at `margin = 0` smoothed over +-`width`."""
    # Made from `margin`, or `vmap` would batch the derivative and not the value.
    return (margin < margin).astype(margin.dtype)


@crossing.defjvp
@with_usual_promotion
def _crossing_tangent(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    margin, width = primals
    sharpness = safe_divide(jnp.ones_like(width), width)
    density = 0.75 * sharpness * jnp.maximum(1 - (margin * sharpness) ** 2, 0)
    return crossing(margin, width), density * tangents[0]


@jax.custom_jvp
def first_order(value: Array, jumps: Scalar, inputs: list[Array]) -> Array:
    """The value, refusing the derivatives that autodiff would get wrong in silence.

    If the payoff jumps, that is any derivative in `inputs`, even one that never reaches the value.
    """
    return value


@first_order.defjvp
def _first_order_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, jumps, _ = primals
    if concrete(jumps):
        raise NotImplementedError(JUMP_MESSAGE)
    change = sum((0 * change.sum() for change in tangents[2]), tangents[0])
    return value, change * jnp.where(jumps > 0, jnp.nan, _one(value, _SECOND_ORDER))


def undifferentiable(tree: PyTree, reason: str = _SECOND_ORDER) -> PyTree:
    """The tree, raising for this reason if anything in it is differentiated."""
    return jax.tree.map(
        lambda x: x * _one(x, reason) if is_traced(x) and eqx.is_inexact_array(x) else x, tree
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _one(value: Array, reason: str) -> Array:
    return jnp.ones_like(value)


@_one.defjvp
def _refuse(reason: str, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> NoReturn:
    raise NotImplementedError(reason)


def traced_reals(tree: PyTree) -> list[Array]:
    """The arrays in which a derivative may be under way."""
    return [x for x in jax.tree.leaves(tree) if is_traced(x) and eqx.is_inexact_array(x)]
