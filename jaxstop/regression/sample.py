"""Sums over a stored sample. The basis is rebuilt a tile at a time and never held whole."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..sampling.chunks import Batch, Chunks
from ..sampling.tiles import sum_tiles_by_region
from ..support.arrays import inner, product, safe_divide, safe_sqrt, select
from ..support.kernels import kernel
from .bases import Basis
from .surface import CLIP, Frame, Surface

# Paths in a tile of the basis: enough work for every core, and still in cache.
_GRAM_TILE = 2**11


class Points(eqx.Module):
    """Where a regression is made. `payoff` and `alive` are None when nothing needs them."""

    features: Array
    payoff: Array | None = None
    alive: Array | None = None


@dataclasses.dataclass(frozen=True)
class Sample:
    """Stored points. With two regions, those out of the money and in it are fitted apart."""

    chunks: Chunks
    points: Points
    basis: Basis
    regions: int

    @property
    def functions(self) -> int:
        return self.basis.count(self.points.features.shape[1])

    def blank_frame(self) -> Frame:
        """Zeros in the shape of `own_frame`."""
        size = self.points.features.shape[1] + self.basis.payoff
        row = jnp.zeros((self.regions, size))
        if not self.basis.standardized:
            return Frame(row, row)
        limits = (row, row) if self.regions == 2 else ()
        return Frame(row, jnp.zeros((self.regions, size, size)), *limits)

    def own_frame(self) -> Frame:
        """The frame that makes this sample's inputs uncorrelated, with mean 0 and variance 1."""
        if not self.basis.standardized:
            return self.blank_frame()

        # One stored point is the origin: raw float32 moments would cancel, and an input that is
        # constant comes out with a variance of exactly 0.
        first = select(self.points, (0, ..., 0))
        origin = self.basis.inputs(first.features, first.payoff)

        def summarise(batch: Batch, points: Points) -> tuple[Array, Array, Array]:
            inputs = self.basis.inputs(points.features, points.payoff)
            masks = self.masks(batch, points)[:, None]
            rows = jnp.concatenate([jnp.ones_like(inputs[:1]), inputs - origin[:, None]])
            low = jnp.where(masks > 0, inputs, jnp.inf).min(-1)
            high = jnp.where(masks > 0, inputs, -jnp.inf).max(-1)
            return inner(masks * rows, rows), low, high

        moments, lows, highs = self.chunks.map(summarise, self.points)
        sums, low, high = moments.sum(0), lows.min(0), highs.max(0)
        means = safe_divide(sums, sums[:, :1, :1])
        shift, squares = means[:, 0, 1:], means[:, 1:, 1:]
        covariance = squares - shift[:, :, None] * shift[:, None, :]
        centre, variance = origin + shift, jnp.diagonal(covariance, axis1=1, axis2=2)
        varies = variance > (16 * jnp.finfo(sums.dtype).eps * centre) ** 2
        deviation = safe_sqrt(variance * varies)
        if self.regions == 1:
            return Frame(centre, jax.vmap(self._whitening)(covariance, deviation))
        # The origin lies in one region only; in the other, a constant has a variance of rounding.
        deviation = jnp.clip(deviation, 0, jnp.maximum(high - low, 0))
        low = jnp.clip(low, centre - CLIP * deviation, centre)
        high = jnp.clip(high, centre, centre + CLIP * deviation)
        return Frame(centre, jax.vmap(self._whitening)(covariance, deviation), low, high)

    def gram(self, frame: Frame, targets: Array | None = None) -> tuple[Array, Array, Array | None]:
        """Each region's count and Gram sums, and in the same pass its projection of targets."""

        def tile(mask: Array, inputs: Array, targets: Array | None) -> PyTree:
            return kernel(_products, self.basis.design(inputs, mask), targets)

        def chunk(batch: Batch, points: Points, targets: Array | None) -> PyTree:
            masks, inputs = self.masks(batch, points), self._inputs(frame, points)
            return masks.sum(1), *sum_tiles_by_region(tile, _GRAM_TILE, masks, inputs, targets)

        return self.chunks.sum(chunk, self.points, targets)

    def project(self, frame: Frame, targets: Array, less: Surface | None = None) -> Array:
        """Each region's sums of basis times targets, or times what a surface leaves of them."""

        def chunk(batch: Batch, points: Points, targets: Array) -> Array:
            if less is not None:
                targets -= less(self.basis, points.features, points.payoff)
            weights = self.masks(batch, points)[:, None] * targets
            sums = self.basis.project(self._inputs(frame, points), weights.reshape(-1, batch.size))
            return sums.reshape(self.regions, len(targets), -1)

        return self.chunks.sum(chunk, self.points, targets)

    def _inside(self, points: Points) -> Array | None:
        return points.payoff > 0 if self.regions == 2 and points.payoff is not None else None

    def _inputs(self, frame: Frame, points: Points) -> Array:
        return frame.inputs(self.basis, points.features, points.payoff, self._inside(points))

    def masks(self, batch: Batch, points: Points) -> Array:
        """For each region, 1 on the points that belong to it."""
        used = batch.valid if points.alive is None else batch.valid & points.alive
        inside = self._inside(points)
        masks = used[None] if inside is None else used & jnp.stack([~inside, inside])
        return masks.astype(points.features.dtype)

    def _whitening(self, covariance: Array, deviation: Array) -> Array:
        """Gram-Schmidt on the features; one that adds nothing to those before it becomes 0."""
        scale = safe_divide(jnp.ones(()), deviation)
        correlation = covariance * scale[:, None] * scale
        if self.basis.payoff:
            # Mixed into the polynomials, the payoff would change their span.
            correlation = correlation.at[-1, :-1].set(0).at[:-1, -1].set(0)
        identity = jnp.eye(len(scale))

        def add_row(k: Array, rows: Array) -> Array:
            overlaps = product(rows, correlation[k])
            left = correlation[k, k] - jnp.sum(overlaps**2)
            norm = safe_sqrt(jnp.where(left > 1e-4, left, 0))
            return rows.at[k].set(safe_divide(identity[k] - product(overlaps, rows), norm))

        return lax.fori_loop(0, len(scale), add_row, jnp.zeros_like(identity)) * scale


def _products(design: Array, targets: Array | None) -> tuple[Array, Array | None]:
    return inner(design, design), None if targets is None else inner(targets, design)
