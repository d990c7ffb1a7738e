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

from ...backend.fusion import derivative_in_memory
from ...backend.polynomials import spread
from ...backend.rows import repeated
from ...support.maths import clip, diagonal, matmul, safe_divide, safe_sqrt
from ..bases.basis import Inputs, RegionInputs

# Inputs are clipped this many standard deviations from their mean, so no far point rules the fit.
CLIP = 5.0
# Past this many, a fit has had next to no points.
_SPARSE = 4.0
# Up to this many inputs, a written-out product fuses into one loop. Up to the second count,
# it also compiles as soon as a matrix product does.
_UNROLLED_INPUTS, _ALWAYS_UNROLLED_INPUTS = 10, 3
# A spread under this many roundings of its mean is no spread.
LEAST_ROUNDINGS = 16
# A feature adds nothing if those before it explain all but this share of its variance.
_LEAST_NEW_VARIANCE = 1e-4


class Scaling(eqx.Module):
    """For independent inputs of a known law."""

    centre: Float[Array, "... regions inputs"]
    scale: Float[Array, "... regions inputs"]

    def __call__(self, inputs: Inputs, is_hot: bool) -> RegionInputs:
        centred = inputs[:, None] - _aligned(self.centre, inputs)
        return jnp.unstack(centred * _aligned(self.scale, inputs))

    def is_near(self, inputs: Inputs) -> Bool[Array, "regions *paths"]:
        return (abs(jnp.stack(self(inputs, False))) < _SPARSE).all(0)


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

    def __call__(self, inputs: Inputs, is_hot: bool) -> RegionInputs:
        """It `is_hot` in the loop that evaluates a fit, and is then worth compiling for longer."""
        size, paths = len(inputs), inputs.shape[1:]
        vectors = [self.centre] + ([self.limits.low, self.limits.high] if self.limits else [])
        if size > (_UNROLLED_INPUTS if is_hot else _ALWAYS_UNROLLED_INPUTS):
            centred = _centred(inputs[:, None], *(_aligned(x, inputs) for x in vectors))
            return jnp.unstack(self._far_clipped(jax.vmap(matmul, (0, 1), 1)(self.matrix, centred)))
        # Row by row, so that it joins the loop that reads it.
        entries = spread(self.matrix.reshape(len(self.matrix), -1), paths)
        copies = [
            repeated(row, len(self.centre)) for row in derivative_in_memory(jnp.unstack(inputs))
        ]
        centred_rows = list(map(_centred, copies, *(spread(x, paths) for x in vectors)))
        rows = [
            functools.reduce(lax.add, map(lax.mul, entries[k * size :], centred_rows[: k + 1]))
            for k in range(size)
        ]
        return [self._far_clipped(row) for row in rows]

    def is_near(self, inputs: Inputs) -> Bool[Array, "regions *paths"]:
        is_near = abs(jnp.stack(self(inputs, False))) < _SPARSE
        if self.limits is not None:
            low, high = (_aligned(x, inputs) for x in (self.limits.low, self.limits.high))
            # No sample quite reaches the edge of its region.
            slack = (high - low) / 100
            is_inside = (low - slack <= inputs[:, None]) & (inputs[:, None] <= high + slack)
            is_near &= jnp.where(slack > 0, is_inside, (slack > 0).any(0))
        return is_near.all(0)

    def _far_clipped(self, whitened: Array) -> Array:
        """Correlated inputs can each be in range while their combination is far out."""
        if self.limits is None:
            return whitened
        return clip(whitened, -self.limits.deviations, self.limits.deviations)


Standardization: TypeAlias = Scaling | Whitening


def _aligned(values: Float[Array, "regions inputs"], inputs: Inputs) -> Array:
    return values.T.reshape(values.shape[::-1] + (1,) * (inputs.ndim - 1))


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
    varies = variance > (LEAST_ROUNDINGS * jnp.finfo(mean.dtype).eps * mean) ** 2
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
