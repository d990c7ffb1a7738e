"""The matrix of every basis function at every point. It is rebuilt in tiles, never held whole."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...backend.tiles import sum_gram_tiles
from ...support.arrays import select
from ...support.maths import inner, safe_divide
from ..bases.basis import Basis
from .linear_fit import LinearFit, basis_inputs, in_own_region, region_masks
from .regressor import Points, Sample
from .standardization import Standardization, Whitening, whitening

Targets = Float[Array, "chunks modes paths"]
Projections = Float[Array, "regions modes functions"]


@dataclasses.dataclass(frozen=True)
class BasisMatrix:
    """The paper's M, or N along paths. With `in_the_money`, each sum has two regions."""

    sample: Sample
    basis: Basis
    in_the_money: bool
    clip: bool = False

    @property
    def functions(self) -> int:
        return self.basis.count(self.sample.features)

    def project(
        self,
        standardization: Standardization | None,
        targets: Targets,
        less: LinearFit | None = None,
    ) -> Projections:
        """M'Y: the sums of basis times targets, or times what a fit leaves of them."""

        def chunk(points: Points, usable: Array, targets: Array) -> Array:
            if less is not None:
                targets -= less(self.basis, points)
            weights = region_masks(points, usable, self.in_the_money)[:, None] * targets
            inputs = self._inputs(standardization, points)
            sums = self.basis.project(inputs, weights.reshape(-1, len(usable)))
            return sums.reshape(*weights.shape[:2], -1)

        return self.sample.sum(chunk, targets)

    def gram(
        self, standardization: Standardization | None, targets: Targets | None = None
    ) -> tuple[Float[Array, " regions"], Float[Array, "regions functions functions"], PyTree]:
        """The number of points and M'M, and in the same pass M'Y if there are targets."""

        def tile(masks: Array, inputs: Array, targets: Array | None) -> PyTree:
            if len(masks) == 1:
                rows = self.basis.matrix(inputs, masks[0])
                projections = None if targets is None else inner(targets, rows)[None]
                return inner(rows, rows)[None], projections
            rows = self.basis.matrix(inputs)
            with_targets = rows if targets is None else jnp.concatenate([rows, targets])
            sums = inner(masks[:, None] * with_targets, rows)
            return sums[:, : len(rows)], None if targets is None else sums[:, len(rows) :]

        def chunk(points: Points, usable: Array, targets: Array | None) -> PyTree:
            masks = region_masks(points, usable, self.in_the_money)
            inputs = self._inputs(standardization, points)
            # Only least squares has targets here, and only it finds the matrix on every date.
            is_repeated = targets is not None
            return masks.sum(1), *sum_gram_tiles(
                tile, self.functions, is_repeated, masks, inputs, targets
            )

        return self.sample.sum(chunk, targets)

    def whitening(self) -> Whitening | None:
        """The sample's own; None for a basis whose span it would change."""
        if not self.basis.standardized:
            return None
        # One stored point is the origin: raw float32 moments would cancel, and an input that is
        # constant comes out with a variance of exactly 0.
        first = select(self.sample.points, (0, ..., slice(1)))
        origin = self.basis.inputs(first.features, first.payoff)

        def summarise(points: Points, usable: Array) -> PyTree:
            inputs = self.basis.inputs(points.features, points.payoff)
            masks = region_masks(points, usable, self.in_the_money)[:, None]
            rows = jnp.concatenate([jnp.ones_like(inputs[:1]), inputs - origin])
            signed = jnp.array([-1.0, 1.0])[:, None, None, None] * inputs
            return inner(masks * rows, rows), jnp.where(masks > 0, signed, -jnp.inf).max(-1)

        moments, extremes = self.sample.map(summarise)
        sums, extremes = moments.sum(0), extremes.max(0)
        means = safe_divide(sums, sums[:, :1, :1])
        shift, squares = means[:, 0, 1:], means[:, 1:, 1:]
        return whitening(
            origin[:, 0] + shift,
            squares - shift[:, :, None] * shift[:, None, :],
            (-extremes[0], extremes[1]) if self.in_the_money or self.clip else None,
            # Mixed into the polynomials, the payoff would change their span.
            mixed=self.sample.features,
        )

    def _inputs(self, standardization: Standardization | None, points: Points) -> Array:
        inputs = jnp.stack(basis_inputs(self.basis, standardization, points), 1)
        return in_own_region(inputs, points, self.in_the_money)
