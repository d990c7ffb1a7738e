"""The market of a model that is simulated here."""

import contextlib
import dataclasses
import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend.chunks import Batch
from ..backend.fusion import in_memory, unfused
from ..backend.loops import unless_idle
from ..backend.rows import row_sum, weighted_row_sum
from ..contracts.payoffs import Barriers
from ..models.correlation import CorrelationRoot
from ..models.model import AssetMoments, Model
from ..sampling.draws import Draws, Noise
from ..sampling.samplers import fixed_normals, tabulated_normals
from ..support.arrays import Index, Scalar, by_row, safe_log, select
from .bridge import Passage, passage
from .market import PILOT_PATHS, Leg, Market, Move, Pull
from .schedule import Schedule

# A step of no length is asked of the model as one of this share of a year, or of its start if
# that is later, and then dropped. Its own derivative would hold 1 / sqrt(0).
_STAND_IN_LENGTH = 2.0**-10


class Simulation(Market):
    """Between two dates it takes `equal_steps` steps, cut again at up to `cuts` mandatory times.

    Under importance sampling, `girsanov_shift` moves the draws by that many standard deviations
    over the whole horizon, and each step's likelihood ratio undoes it. A numeraire's pull adds a
    drift that differs by path, and the step's tilt undoes that.
    """

    model: Model
    correlation_root: CorrelationRoot | None
    mandatory_times: Float[Array, " times"] | None  # sorted, and ending in `cuts` infinities
    factors: int = eqx.field(static=True)
    equal_steps: int = eqx.field(static=True)
    cuts: int = eqx.field(static=True)
    girsanov_shift: Float[Array, " factors"] | None = None

    can_simulate: ClassVar[bool] = True

    @property
    def substeps(self) -> int:
        return self.equal_steps + self.cuts

    @property
    def draws_per_step(self) -> int:
        return self.substeps * self.factors

    def today(self) -> Float[Array, " size"]:
        return self.model.initial_state()

    def asset_moments(self, schedule: Schedule) -> AssetMoments | None:
        return self.model._asset_moments(schedule.horizon)

    def stated_deviation(self, schedule: Schedule) -> Scalar | None:
        return self.model._stated_deviation(schedule.times)

    def draws_for(self, draws: Draws, dates: int, length: int) -> Draws:
        matrix = draws.sampler.construction_matrix(dates * self.substeps, length * self.substeps)
        return dataclasses.replace(draws, construction=matrix)

    def noise(self, draws: Draws, batch: Batch, first: int, steps: int) -> Noise:
        return draws.by_step(batch, first, steps, self.substeps, self.factors)

    def pilot_noise(self, paths: int, spread: float) -> Noise:
        count, shape = self.draws_per_step, (self.substeps, self.factors, paths)
        return lambda step: spread * fixed_normals(step * count, count, paths).reshape(shape)

    def grid(self, schedule: Schedule, date: Index) -> tuple[Array, Array]:
        """The starts and the ends of the steps that lead to a date."""
        start, end = schedule.time(date - 1)[None], schedule.time(date)[None]
        if self.substeps == 1:
            return start, end
        inside = start + (end - start) * jnp.arange(1, self.equal_steps) / self.equal_steps
        if self.mandatory_times is not None:
            passed = jnp.sum(self.mandatory_times <= start)
            upcoming = lax.dynamic_slice_in_dim(self.mandatory_times, passed, self.cuts)
            inside = jnp.sort(jnp.append(inside, jnp.where(upcoming < end, upcoming, end)))
        return jnp.append(start, inside), jnp.append(inside, end)

    def move(self, leg: Leg, state: Array, noise: Array, pull: Pull | None) -> Move:
        signs = np.array([1, -1][: leg.sides], noise.dtype)[:, None]
        starts, ends = self.grid(leg.schedule, leg.date)
        shifts = None
        if self.girsanov_shift is not None:
            shifts = leg.schedule.horizon_shares(ends - starts)[:, None] * self.girsanov_shift

        def substep(state: Array, inputs: PyTree) -> tuple[Array, PyTree]:
            start, end, normals, shift = inputs
            shocks, draws = self._correlated(normals)[:, None] * signs, normals[:, None] * signs
            if shift is not None:
                shocks += by_row(self._correlated(shift), shocks)
                draws += by_row(shift, draws)
            tilt = None
            if pull is not None:
                drift = self._drift(start, end, state, pull)
                shocks += self._correlated(drift)
                tilt = jnp.exp(-row_sum(drift * (draws + drift / 2)))
            following, discount = self._step(start, end, state, shocks)
            way = self._passage(leg.barriers, start, end, state, following, discount)
            return following, (discount, tilt, way)

        state = jnp.broadcast_to(state[:, None], (len(state), leg.sides, state.shape[-1]))
        steps = starts, ends, noise, shifts
        if self.substeps == 1:
            state, (discount, tilt, way) = substep(state, select(steps, 0))
        else:
            state, (*factors, ways) = lax.scan(functools.partial(unfused, substep), state, steps)
            discount, tilt = jax.tree.map(lambda factor: factor.prod(0), factors)
            way = ways and ways.joined()
        if shifts is None:
            return Move(state, discount, None, tilt, way)
        shift, normals = shifts.ravel(), noise.reshape(shifts.size, -1)
        exponent = signs * weighted_row_sum(shift, normals) + row_sum(shift**2) / 2
        return Move(state, discount, jnp.exp(-exponent), tilt, way)

    def final_prices(self, schedule: Schedule, spread: float) -> Float[Array, "assets paths"]:
        normals = tabulated_normals(self.factors, PILOT_PATHS, spread)
        return self.dispersed_prices(schedule, 1.0, normals)

    def dispersed_prices(
        self, schedule: Schedule, share: Array | float, normals: Float[Array, "factors paths"]
    ) -> Float[Array, "assets paths"]:
        """Today's prices, spread by this share of their standard deviation on the last date."""
        today, paths = self.today()[:, None, None], normals.shape[-1]
        shocks = self._correlated(normals)[:, None] * np.array([[1], [0]], normals.dtype)
        state = jnp.broadcast_to(today, (self.size, 2, paths))
        ends, _ = self._step(schedule.today, schedule.horizon * share**2, state, shocks)
        shocked, calm, spot = (
            ends[: self.assets, 0],
            ends[: self.assets, 1],
            today[: self.assets, 0],
        )
        return spot * (shocked / calm) if self.positive else spot + (shocked - calm)

    def _correlated(self, normals: Array) -> Array:
        return normals if self.correlation_root is None else self.correlation_root(normals)

    def _drift(self, start: Scalar, end: Scalar, state: Array, pull: Pull) -> Array:
        """The normals' mean under a numeraire's measure: the slope in them of its logarithm."""

        def log_numeraire(normals: Array) -> Scalar:
            following, _ = self._step(start, end, state, self._correlated(normals))
            return jnp.sum(pull.elasticities[:, None] * safe_log(following[: self.assets]))

        # Any drift leaves the price unbiased, so a step that has no slope can do without one.
        drift = jnp.zeros((self.factors, *state.shape[1:]))
        with contextlib.suppress(ValueError, NotImplementedError):
            drift = unless_idle(pull.is_needed, jax.grad(log_numeraire), drift)
        return lax.stop_gradient(jnp.where(jnp.isfinite(drift), drift, 0))

    def _passage(
        self,
        barriers: Barriers,
        start: Scalar,
        end: Scalar,
        state: Array,
        following: Array,
        discount: Array,
    ) -> Passage | None:
        if not barriers:
            return None

        def moved(shocks: Array) -> Array:
            prices = self._step(start, end, state, shocks)[0][: self.assets]
            return safe_log(prices) if self.positive else prices

        # Each price's variance follows from its slopes in the shocks. Those that come correlated
        # each move one price.
        calm = jnp.zeros((self.factors, *state.shape[1:]))
        units = np.ones((1, self.factors)) if self.correlation_root else np.eye(self.factors)
        _, slope = jax.linearize(moved, calm)
        variance = sum(slope(calm + by_row(unit, calm)) ** 2 for unit in units.astype(calm.dtype))
        ends = state[: self.assets], following[: self.assets]
        return passage(barriers, ends, jnp.asarray(variance), discount, self.positive)

    def _step(self, start: Scalar, end: Scalar, state: Array, shocks: Array) -> tuple[Array, Array]:
        """The state and the discount after one of the model's steps."""
        has_length = end > start
        end = jnp.where(has_length, end, start + _STAND_IN_LENGTH * jnp.maximum(start, 1))
        following = self.model._correlated_step(start, end, state, shocks)
        if self.size > self.assets:
            # A model stacks its prices on its other state, and the two are best computed apart.
            following = jnp.concatenate(
                in_memory([following[: self.assets], following[self.assets :]])
            )
        discount = self.model.discount(start, end, state, shocks)
        return jnp.where(has_length, following, state), jnp.where(has_length, discount, 1)


def simulation_of(market: Market, reason: str) -> Simulation:
    """The market, for a purpose that given paths cannot serve."""
    if not isinstance(market, Simulation):
        raise ValueError(f"{reason}, which given Paths do not allow. Write the model as a Model.")
    return market
