"""Monte Carlo figures and their standard errors."""

import statistics
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..sampling.chunks import Batch, Chunks
from ..support.arrays import by_row, frozen, is_traced, safe_divide
from ..support.display import Rows, Summary, with_error


class Estimate(Summary):
    """A Monte Carlo figure and its standard error. The error carries no derivative."""

    value: Float[Array, "..."]
    stderr: Float[Array, "..."]

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """The normal confidence interval for what this estimates."""
        reach = normal_quantile(confidence) * self.stderr
        return self.value - reach, self.value + reach

    def __float__(self) -> float:
        return float(self.value)

    def _text(self) -> str:
        return with_error(self.value, self.stderr)

    def _rows(self) -> Rows:
        return [("value", self._text())]

    def __repr__(self) -> str:
        if type(self) is Estimate and not is_traced(self):
            return self._text()
        return super().__repr__()


def normal_quantile(confidence: Any) -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    return statistics.NormalDist().inv_cdf((1 + confidence) / 2)


def from_replicates(sums: Float[Array, "replicates *shape"], chunks: Chunks) -> Estimate:
    """The mean over all paths, with the error that the spread of its replicates shows."""
    mean = sums.sum(0) / chunks.paths
    deviations = frozen(sums / by_row(chunks.replicate_paths, sums) - mean)
    # Scaled first: squares of very small or large amounts leave float32's range.
    scale = jnp.abs(deviations).max(0)
    spread = jnp.sum(safe_divide(deviations, scale) ** 2, 0)
    return Estimate(mean, scale * jnp.sqrt(spread / (len(sums) * (len(sums) - 1))))


class Tally(eqx.Module):
    """Sums over paths. Squares are taken about each chunk's own mean, so nothing cancels."""

    total: Array
    squares: Array
    freedom: Array

    @staticmethod
    def of(values: Float[Array, "*figures paths"], batch: Batch, unit: int = 1) -> "Tally":
        total = jnp.where(batch.valid, values, 0).sum(-1)
        units = (batch.count // unit).astype(values.dtype)
        centred = jnp.where(batch.valid, values - safe_divide(total, units * unit)[..., None], 0)
        squares = jnp.sum(centred.reshape(*total.shape, -1, unit).mean(-1) ** 2, -1)
        return Tally(total, frozen(squares), jnp.maximum(units - 1, 0))

    def estimate(self, chunks: Chunks) -> Estimate:
        if chunks.replicates > 1:
            return from_replicates(self.total, chunks)
        variance = self.squares[0] / self.freedom[0] / (chunks.paths // chunks.unit)
        return Estimate(self.total[0] / chunks.paths, jnp.sqrt(variance))
