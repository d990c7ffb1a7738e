"""Pieces whose value is trivial and whose derivative carries the meaning."""

import functools
from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .arrays import concrete, is_traced
from .maths import clip, safe_divide
from .settings import with_usual_promotion
from .types import Scalar

JUMP_MESSAGE = (
    "The contract jumps in a way that this derivative would miss. The Greeks of a price count the "
    "jumps at comparisons, such as x[0] > strike, in a payoff function or a clause. They cannot "
    "count those at argmax, at %, at a conversion to whole numbers or inside a loop, nor those of "
    "a CustomContract, and an exposure counts none. Write the jump as a comparison, or replace it "
    "by a steep ramp, such as jnp.clip((x[0] - strike) / width + 0.5, 0, 1)."
)
_SECOND_ORDER = (
    "Second derivatives of a Monte Carlo price cannot be taken by autodiff, because the paths are "
    "kinked where they stop. Use jaxstop.greeks(...).gamma."
)


def parabolic_kernel(distances: Array) -> Array:
    return 0.75 * jnp.maximum(1 - distances**2, 0)


def fourth_order_kernel(distances: Array) -> Array:
    """Its second moment is 0, so it may be wide with little bias."""
    squares = jnp.minimum(distances**2, 1)
    return 15 / 32 * (3 - 10 * squares + 7 * squares**2)


def smooth_step(margin: Array, width: Array) -> Array:
    """From 0 to 1 as the margin goes from -`width` to `width`. With no width it is sharp."""
    place = clip(safe_divide(margin, jax.lax.stop_gradient(width)), -1, 1)
    return jnp.where(width > 0, 0.5 + 0.75 * place - 0.25 * place**3, margin > 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def crossing(
    margin: Float[Array, "..."], width: Float[Array, "..."], kernel: Callable[[Array], Array]
) -> Float[Array, "..."]:
    """Zero, with the derivative of a step at `margin = 0` smoothed over +-`width`."""
    # Made from `margin`, or `vmap` would batch the derivative and not the value.
    return (margin < margin).astype(margin.dtype)


@crossing.defjvp
@with_usual_promotion
def _crossing_tangent(
    kernel: Callable[[Array], Array], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    margin, width = primals
    sharpness = safe_divide(jnp.ones_like(width), width)
    return crossing(margin, width, kernel), sharpness * kernel(margin * sharpness) * tangents[0]


@jax.custom_jvp
def only_derivative(values: Array) -> Array:
    """Zeros, with the derivative of the values. Without a derivative they are never computed."""
    return jnp.zeros_like(values)


@only_derivative.defjvp
@with_usual_promotion
def _own_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return only_derivative(primals[0]), tangents[0]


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
