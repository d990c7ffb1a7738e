"""Means over paths, with their standard errors."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.chunks import Batch, Chunks
from ..results.estimate import Estimate
from ..support.arrays import namespace, real, stop_gradient
from ..support.maths import by_row, safe_divide
from ..support.types import EitherArray


def from_replicates(sums: Float[EitherArray, "replicates *shape"], chunks: Chunks) -> Estimate:
    """The mean over all paths, with the error that the spread of its replicates shows."""
    xp, mean = namespace(sums), sums.sum(0) / chunks.paths
    deviations = stop_gradient(sums / by_row(chunks.replicate_paths.astype(real()), sums) - mean)
    # Scaled first: squares of very small or large amounts leave float32's range.
    scale = abs(deviations).max(0)
    spread = xp.sum(safe_divide(deviations, scale) ** 2, 0)
    return Estimate(mean, scale * xp.sqrt(spread / (len(sums) * (len(sums) - 1))))


class PathSums(eqx.Module):
    """Sums over paths. Without replicates, the error comes from squares about each chunk's mean."""

    total: Array
    squares: Array | None
    degrees_of_freedom: Array | None
    chunks: Chunks = eqx.field(static=True)

    @staticmethod
    def of(values: Float[Array, "*figures paths"], batch: Batch, chunks: Chunks) -> "PathSums":
        total, unit = jnp.where(batch.valid, values, 0).sum(-1), chunks.unit
        if chunks.replicates > 1:
            return PathSums(total, None, None, chunks)
        units = (batch.count // unit).astype(values.dtype)
        centred = jnp.where(batch.valid, values - safe_divide(total, units * unit)[..., None], 0)
        squares = jnp.sum(centred.reshape(*total.shape, -1, unit).mean(-1) ** 2, -1)
        return PathSums(total, stop_gradient(squares), jnp.maximum(units - 1, 0), chunks)

    def joined(self, other: "PathSums", share: EitherArray) -> "PathSums":
        """The mean of several rounds' sums, of which `other` is the last and has this share."""
        total = self.total + share * (other.total - self.total)
        if self.squares is None or other.squares is None:
            return PathSums(total, None, None, self.chunks)
        # The variance of a mean of n rounds is the sum of theirs over n^2.
        squares = (1 - share) ** 2 * self.squares + share**2 * other.squares
        return PathSums(total, squares, self.degrees_of_freedom, self.chunks)

    def estimate(self) -> Estimate:
        """From the sums of each replicate."""
        chunks = self.chunks
        if self.squares is None or self.degrees_of_freedom is None:
            return from_replicates(self.total, chunks)
        variance = self.squares[0] / self.degrees_of_freedom[0] / (chunks.paths // chunks.unit)
        return Estimate(self.total[0] / chunks.paths, namespace(variance).sqrt(variance))
