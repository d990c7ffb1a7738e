"""The market of paths that were simulated elsewhere."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.chunks import Batch
from ..market.curve import integral
from ..models.paths import Paths
from ..samplers.draws import Draws, Noise
from ..support.checks import with_fields
from ..support.types import Scalar
from .market import PILOT_PATHS, Interval, Market, MeasureChange, Move, SubSteps
from .schedule import Schedule


class Recording(Market):
    """Reads the `rows` rows from `first_row` on. What drives a step is the number of its row."""

    model: Paths
    first_row: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    can_simulate: ClassVar[bool] = False
    draws_per_step = 1

    @staticmethod
    def of(paths: Paths, first_row: int, rows: int) -> "Recording":
        """Nothing is known of the law of given paths."""
        unknown = {"positive": False, "homogeneous": False, "is_lognormal": False}
        return Recording(
            paths, paths.assets, paths.assets, **unknown, first_row=first_row, rows=rows
        )

    @staticmethod
    def with_whole_state(paths: Paths, assets: int) -> "Recording":
        """All the rows. Columns past this many are the model's other state."""
        if paths._other_state is not None:
            values = jnp.concatenate([paths.values, paths._other_state], -1)
            paths = with_fields(paths, values=values, _other_state=None)
        return dataclasses.replace(Recording.of(paths, 0, len(paths.values)), assets=assets)

    @property
    def most_paths(self) -> int:
        return self.rows

    def today(self) -> Float[Array, " size"]:
        return self.model.values[0, 0]

    def noise(self, draws: Draws, batch: Batch, first: int, steps: int) -> Noise:
        return lambda step: self.first_row + jnp.where(batch.valid, batch.indices, 0)

    def pilot_noise(self, paths: int, spread: float) -> Noise:
        return lambda step: jnp.arange(paths) % (self.model.fitting_paths or len(self.model.values))

    def move(
        self, interval: Interval, state: Array, noise: Array, change: MeasureChange | None
    ) -> Move:
        schedule, date = interval.schedule, interval.date
        earlier = jnp.where(date > 0, self._discount_to(schedule.time(date - 1), noise), 1)
        time = schedule.time(date)
        discount = self._discount_to(time, noise) / earlier
        move = Move(self._prices(time, noise)[:, None], discount)
        if interval.observations is None:
            return move
        start = schedule.time(date - 1)
        ends = jnp.clip(interval.observations, start, time)
        prices = jax.vmap(self._prices, (0, None))(ends, noise)[:, : self.assets, None]
        to_ends = jax.vmap(self._discount_to, (0, None))(ends, noise) / earlier
        discounts = to_ends / jnp.concatenate([jnp.ones_like(to_ends[:1]), to_ends[:-1]])
        starts = jnp.append(start, ends[:-1])
        return move._replace(steps_taken=SubSteps(starts, ends, prices, discounts))

    def final_prices(self, schedule: Schedule, spread: float) -> Float[Array, "assets paths"]:
        return self._prices(schedule.horizon, self.pilot_noise(PILOT_PATHS, spread)(0))

    def _prices(self, time: Scalar, rows: Array) -> Float[Array, "assets paths"]:
        return self.model.values[rows, self._column(time)].T

    def _column(self, time: Scalar) -> Array:
        return jnp.argmin(jnp.abs(self.model.times - time))

    def _discount_to(self, time: Scalar, rows: Array) -> Array:
        rate, factors = self.model.rate, self.model.discount_factors
        if rate is not None:
            return jnp.exp(-integral(rate, jnp.zeros(()), time))
        assert factors is not None
        column = self._column(time)
        return factors[column] if factors.ndim == 1 else factors[rows, column][None]
