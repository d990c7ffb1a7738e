"""The inverse of a Gram matrix, and the fit that it makes of projections."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backend.loops import map_factorisation
from ...support.maths import diagonal, matmul, safe_divide, safe_sqrt
from ...support.types import Index
from .basis_matrix import BasisMatrix, Projections, Targets
from .linear_fit import LinearFit
from .standardization import Standardization

# A region keeps at most one function for this many points.
_POINTS_PER_FUNCTION = 2
# Out of the money nothing is decided, but a fit that swings between a few points would feed the
# control variate, and so the next fit, ever more noise. Each further function takes this many.
_POINTS_OUT_OF_THE_MONEY = 60
# A direction is lost in rounding if its eigenvalue is under this many roundings of the largest.
# Unlike that of `lstsq`, the cut-off does not grow with the paths.
_LEAST_ROUNDINGS = 2


class InverseGram(eqx.Module):
    """G^-1 / M of equation (3.3), for a basis on inputs that are standardised so."""

    standardization: Standardization | None
    counts: Float[Array, " regions"]
    # Times its transpose it is G^-1; None where that is the identity.
    factor: Float[Array, "regions functions functions"] | None
    degenerate: Bool[Array, ""]

    @staticmethod
    def identity(matrix: BasisMatrix, standardization: Standardization) -> "InverseGram":
        counts = jnp.full(1, float(matrix.sample.chunks.paths))
        return InverseGram(standardization, counts, None, jnp.array(False))

    @staticmethod
    def of_sample(matrix: BasisMatrix) -> "InverseGram":
        whitening = matrix.whitening()
        counts, sums, _ = matrix.gram(whitening)
        return InverseGram.of_sums(matrix, whitening, counts, sums)

    @staticmethod
    def of_sums(
        matrix: BasisMatrix,
        standardization: Standardization | None,
        counts: Float[Array, " regions"],
        sums: Float[Array, "regions functions functions"],
    ) -> "InverseGram":
        """From M'M on this many points."""
        functions = sums.shape[-1]
        affordable = _POINTS_PER_FUNCTION * (jnp.arange(functions) + 1) <= counts[:, None] + 1
        if matrix.in_the_money:
            is_steady = _POINTS_OUT_OF_THE_MONEY * jnp.arange(functions) <= counts[0]
            affordable &= is_steady | jnp.array([[False], [True]])
        if (penalty := matrix.basis.penalty(matrix.sample.features)) is not None:
            sums += penalty.astype(sums.dtype)
        grams = safe_divide(sums, counts[:, None, None])
        factor, kept = map_factorisation(_inverse_factor, grams, affordable)
        # High powers of a skewed feature are collinear to rounding without harm; a sample
        # without spread, or a user's function that had to go, is worth recording.
        least_rank = min(2, functions) if matrix.basis.standardized else functions
        degenerate = ~affordable[-1, -1] | ~kept[-1, -least_rank]
        return InverseGram(standardization, counts, factor, degenerate)

    def solve(self, projections: Projections) -> Projections:
        """Equation (3.3): from M'Y to the coefficients."""
        means = safe_divide(projections, self.counts[:, None, None])
        if self.factor is None:
            return means
        return jax.vmap(lambda rows, x: matmul(matmul(rows, x), x.T))(means, self.factor)

    def fit(
        self,
        matrix: BasisMatrix,
        targets: Targets,
        projections: Projections,
        payoff_share: float,
        residual_passes: int,
    ) -> LinearFit:
        """`projections` are those of the targets less `payoff_share` times the payoff."""
        is_empty = (self.counts == 0) & matrix.in_the_money
        # With nothing in the money to learn from, continuing is taken to match the payoff,
        # which means holding.
        share = jnp.where(is_empty[-1], 1.0, payoff_share).astype(projections.dtype)
        fit = LinearFit(
            self.standardization,
            self.solve(projections),
            share,
            self.degenerate,
            matrix.in_the_money,
        )

        def refine(_: Index, fit: LinearFit) -> LinearFit:
            correction = self.solve(matrix.project(self.standardization, targets, less=fit))
            return dataclasses.replace(fit, coefficients=fit.coefficients + correction)

        if residual_passes:
            fit = lax.fori_loop(0, residual_passes, refine, fit)
        # With nothing out of the money, the nearest values in the money stand in.
        standardization, coefficients = jax.tree.map(
            lambda x: jnp.where(is_empty[0], x[-1], x), (fit.standardization, fit.coefficients)
        )
        return dataclasses.replace(fit, standardization=standardization, coefficients=coefficients)


def _inverse_factor(gram: Array, allowed: Array) -> tuple[Array, Array]:
    """The factor, and which of the rising eigenvalues it keeps."""
    scale = safe_divide(allowed.astype(gram.dtype), safe_sqrt(diagonal(gram)))
    scaled = gram * scale[:, None] * scale
    is_finite = jnp.isfinite(scaled)
    vectors, values = lax.linalg.eigh(jnp.where(is_finite, scaled, 0), symmetrize_input=False)
    kept = values > _LEAST_ROUNDINGS * jnp.finfo(gram.dtype).eps * values[-1]
    factor = safe_divide(scale[:, None] * vectors, safe_sqrt(values * kept))
    # LAPACK is spared a NaN, but the fit must still show it.
    return jnp.where(is_finite, factor, jnp.nan), kept
