"""The chain of paths that were simulated elsewhere."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..models.curve import integral
from ..models.recorded import Paths
from ..sampling.bits import Seed
from ..sampling.chunks import Batch
from ..sampling.samplers import Sampler, Walk
from ..support.arrays import Index
from .chain import Chain, Move


class RecordedChain(Chain):
    """Reads the rows from `first_row` on. What drives a step is the number of its row."""

    paths: Paths
    first_row: int = eqx.field(static=True)

    @property
    def draws_per_step(self) -> int:
        return 1

    @property
    def positive(self) -> bool:
        return False

    def market_today(self) -> Float[Array, " size"]:
        return self.paths.values[0, 0]

    def walk(self, sampler: Sampler, seed: Seed, batch: Batch, first: int, steps: int) -> Walk:
        return lambda step: self.first_row + jnp.where(batch.valid, batch.indices, 0)

    def move_market(self, date: Index, market: Array, noise: Array, sides: int) -> Move:
        earlier = jnp.where(date > 0, self._discount_to(date - 1, noise), 1)
        prices = self.paths.values[noise, self._column(date)].T
        return Move(prices[:, None], self._discount_to(date, noise) / earlier, None)

    def first_paths(self, count: int) -> Float[Array, "dates assets paths"]:
        columns = jax.vmap(self._column)(jnp.arange(len(self.dates)))
        rows = min(count, self.paths.fitting_paths or count)
        return self.paths.values[:rows, columns].transpose(1, 2, 0)

    def _column(self, date: Index) -> Array:
        return jnp.argmin(jnp.abs(self.paths.times - self.dates[date]))

    def _discount_to(self, date: Index, rows: Array) -> Array:
        factors = self.paths.discount_factors
        if factors is None:
            return jnp.exp(-integral(self.paths.rate, jnp.zeros(()), self.dates[date]))
        column = self._column(date)
        return factors[column] if factors.ndim == 1 else factors[rows, column][None]
