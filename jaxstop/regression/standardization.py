"""Centre and scale the inputs of a polynomial, so that its Gram matrix is well conditioned.

Every array has a row for each region: out of the money and in it, or one for all points.
"""

import functools
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.polynomials import by_region, combine, on_each_path
from ..support.arrays import clip, diagonal, matmul, safe_divide, safe_sqrt

# Inputs are clipped this many standard deviations from their mean, so no far point rules the fit.
CLIP = 5.0
# Up to this many inputs a written-out product fuses into one loop, and up to the next it is also
# no slower to compile than a matrix product.
_UNROLLED_INPUTS, _ALWAYS_UNROLLED_INPUTS = 10, 3
# A spread under this many roundings of its mean is no spread.
_LEAST_ROUNDINGS = 16
# A feature adds nothing if those before it explain all but this share of its variance.
_LEAST_NEW_VARIANCE = 1e-4

Inputs: TypeAlias = Float[Array, "inputs *paths"]
Inside: TypeAlias = Bool[Array, "*paths"] | None


class Scaling(eqx.Module):
    """For independent inputs of a known law."""

    centre: Float[Array, "... regions inputs"]
    scale: Float[Array, "... regions inputs"]

    def __call__(self, inputs: Inputs, inside: Inside, fuses: bool = False) -> Inputs:
        centred = inputs - by_region(self.centre, inside, inputs)
        return centred * by_region(self.scale, inside, inputs)


class Limits(eqx.Module):
    """The range of each input, and how far out a whitened one may be."""

    low: Float[Array, "... regions inputs"]
    high: Float[Array, "... regions inputs"]
    deviations: float = eqx.field(static=True)


class Whitening(eqx.Module):
    """Makes a sample's inputs uncorrelated, with mean 0 and variance 1."""

    centre: Float[Array, "... regions inputs"]
    matrix: Float[Array, "... regions inputs inputs"]  # lower triangular
    limits: Limits | None

    def __call__(self, inputs: Inputs, inside: Inside, fuses: bool = False) -> Inputs:
        """With `fuses`, a few inputs are taken row by row, to join the loop that reads them."""
        bounds = () if self.limits is None else (self.limits.low, self.limits.high)
        if len(inputs) > (_UNROLLED_INPUTS if fuses else _ALWAYS_UNROLLED_INPUTS):
            vectors = [by_region(x, inside, inputs) for x in (self.centre, *bounds)]
            return self._far_clipped(combine(self.matrix, _centred(inputs, *vectors), inside))
        size, shape = len(inputs), (1, *inputs.shape[1:])
        entries = [
            on_each_path(x.reshape(len(x), 1, -1), inside, shape)
            for x in (self.matrix, self.centre, *bounds)
        ]
        centred = list(map(_centred, jnp.split(inputs, size), *entries[1:]))
        rows = [
            functools.reduce(lax.add, map(lax.mul, entries[0][row * size :], centred[: row + 1]))
            for row in range(size)
        ]
        return jnp.concatenate([self._far_clipped(row) for row in rows])

    def _far_clipped(self, whitened: Array) -> Array:
        """Correlated inputs can each be in range while their combination is far out."""
        if self.limits is None:
            return whitened
        return clip(whitened, -self.limits.deviations, self.limits.deviations)


Standardization: TypeAlias = Scaling | Whitening


def _centred(inputs: Array, centre: Array, *bounds: Array) -> Array:
    return (clip(inputs, *bounds) if bounds else inputs) - centre


def whitening(
    mean: Float[Array, "regions inputs"],
    covariance: Float[Array, "regions inputs inputs"],
    extremes: tuple[Array, Array] | None,
    mixed: int,
) -> Whitening:
    """From a sample's moments. With its `extremes` the inputs are clipped.

    Only the first `mixed` inputs are decorrelated; the others are scaled alone.
    """
    variance = diagonal(covariance)
    varies = variance > (_LEAST_ROUNDINGS * jnp.finfo(mean.dtype).eps * mean) ** 2
    deviation, limits = safe_sqrt(variance * varies), None
    if extremes is not None:
        low, high = extremes
        # Far from the moments' origin, a constant has a variance of rounding.
        deviation = jnp.minimum(deviation, jnp.maximum(high - low, 0))
        limits = Limits(
            jnp.clip(low, mean - CLIP * deviation, mean),
            jnp.clip(high, mean, mean + CLIP * deviation),
            CLIP,
        )
    scale = safe_divide(1.0, deviation)[:, None]
    matrix = jnp.eye(mean.shape[1]) * scale
    if mixed > 1:
        correlation = (covariance * scale * scale.swapaxes(1, 2))[:, :mixed, :mixed]
        rows = jax.vmap(_gram_schmidt)(correlation) * scale[..., :mixed]
        matrix = lax.dynamic_update_slice(matrix, rows, (0, 0, 0))
    return Whitening(mean, matrix, limits)


def _gram_schmidt(correlation: Float[Array, "inputs inputs"]) -> Float[Array, "inputs inputs"]:
    """A feature that adds nothing to those before it becomes 0."""
    places = jnp.arange(len(correlation))

    def add_row(rows: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        place, correlations = inputs
        overlaps = matmul(rows, correlations)
        left = jnp.sum(jnp.where(places == place, correlations, 0) - overlaps**2)
        norm = safe_sqrt(jnp.where(left > _LEAST_NEW_VARIANCE, left, 0))
        row = safe_divide((places == place) - matmul(overlaps, rows), norm)
        return jnp.where(places[:, None] == place, row, rows), None

    return lax.scan(add_row, jnp.zeros_like(correlation), (places, correlation))[0]
