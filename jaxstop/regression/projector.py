"""From sums over a sample to coefficients."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..support.arrays import product, safe_divide, safe_sqrt
from .sample import Sample
from .surface import Frame, Surface


class Projector(eqx.Module):
    """A frame and a factorised Gram matrix; `root` is None where that is the identity."""

    frame: Frame
    counts: Float[Array, " regions"]
    root: Float[Array, "regions functions functions"] | None  # root root' is the inverse
    rank: Int[Array, ""]
    degenerate: Bool[Array, ""]

    @staticmethod
    def orthonormal(sample: Sample, frame: Frame) -> "Projector":
        counts = jnp.full(1, float(sample.chunks.paths))
        return Projector(frame, counts, None, jnp.int32(sample.functions), jnp.array(False))

    @staticmethod
    def factorised(sample: Sample, frame: Frame, counts: Array, gram: Array) -> "Projector":
        """`gram` holds means. A region keeps at most one function for every two points."""
        functions = gram.shape[-1]
        affordable = jnp.arange(functions) < (counts[:, None] + 1) // 2
        roots, ranks = jax.lax.map(lambda x: _inverse_root(*x), (gram, affordable))
        # High powers of a skewed feature are collinear to rounding without harm; a sample
        # without spread, or a user's function that had to go, is worth recording.
        least = min(2, functions) if sample.basis.standardized else functions
        degenerate = ~affordable[-1, -1] | (ranks[-1] < least)
        return Projector(frame, counts, roots, ranks[-1], degenerate)

    def solve(self, sums: Float[Array, "regions modes functions"]) -> Array:
        means = safe_divide(sums, self.counts[:, None, None])
        if self.root is None:
            return means
        return jax.vmap(lambda rows, root: product(product(rows, root), root.T))(means, self.root)

    def surface(
        self, sample: Sample, targets: Array, sums: Array, residual_passes: int, offset: float = 0.0
    ) -> Surface:
        """`sums` projects the targets less `offset` times the payoff."""
        # With nothing in the money to learn from, continuing is taken to match the payoff,
        # which means holding.
        is_empty = (self.counts == 0) & (sample.regions == 2)
        shift = jnp.where(is_empty[-1], 1.0, offset).astype(sums.dtype)
        uncorrected = jnp.zeros(sums.shape[1])
        surface = Surface(
            self.frame, self.solve(sums), shift, uncorrected, self.rank, self.degenerate
        )

        def refine(_: Array, surface: Surface) -> Surface:
            correction = self.solve(sample.project(self.frame, targets, less=surface))
            return dataclasses.replace(surface, coefficients=surface.coefficients + correction)

        if residual_passes:
            surface = jax.lax.fori_loop(0, residual_passes, refine, surface)
        # With nothing out of the money, the nearest values in the money stand in.
        frame, coefficients = jax.tree.map(
            lambda x: jnp.where(is_empty[0], x[-1], x), (surface.frame, surface.coefficients)
        )
        return dataclasses.replace(surface, frame=frame, coefficients=coefficients)


def less_payoff(sample: Sample, targets: Array, offset: float) -> Array:
    """With the payoff in the span and an exact solve, fitting the time value alone changes only
    the rounding, and whatever is clipped or dropped then leans towards holding."""
    payoff = sample.points.payoff
    return targets - offset * payoff[:, None] if offset and payoff is not None else targets


def least_squares(sample: Sample, targets: Array, residual_passes: int) -> Surface:
    frame, offset = sample.own_frame(), float(sample.basis.payoff)
    counts, gram, sums = sample.gram(frame, less_payoff(sample, targets, offset))
    assert sums is not None
    projector = Projector.factorised(
        sample, frame, counts, safe_divide(gram, counts[:, None, None])
    )
    return projector.surface(sample, targets, sums, residual_passes, offset)


def _inverse_root(gram: Array, allowed: Array) -> tuple[Array, Array]:
    """Drops directions lost in rounding, by a cut-off that does not grow with the paths."""
    scale = safe_divide(allowed.astype(gram.dtype), safe_sqrt(jnp.diag(gram)))
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(gram * scale[:, None] * scale))
    kept = values > 2 * jnp.finfo(gram.dtype).eps * values[-1]
    root = safe_divide(scale[:, None] * vectors, safe_sqrt(values * kept))
    return root + 0 * jnp.trace(gram), kept.sum(dtype=jnp.int32)
