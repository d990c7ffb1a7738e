"""The controlled Markov process on the dates: all that the algorithms know of a problem."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..backend.fusion import derivative_in_memory, fetch, unfused
from ..contracts.action import Action, OnEachPath
from ..contracts.terms import Amounts, Sightings, Terms, Way
from ..support.maths import by_row, safe_divide
from ..support.types import TIME_ROUNDING, Index, Scalar, Tree
from .brownian_bridge import at_barrier
from .calendar import Calendar
from .market import Interval, Market, Move
from .numeraire import Numeraire
from .schedule import Schedule
from .simulation import simulation_of

# From (time, prices, the rest of the state) to rows of features.
FeatureMap: TypeAlias = Callable[[Array, Array, Array], Array]

# Arrays that are only streamed through may be this many times as large as those kept in cache.
_STREAMED_SHARE = 16
# Each further mode has its fit in two regions, the worths of two actions and its position.
_ARRAYS_PER_MODE = 5


class Observation(eqx.Module):
    """What a regression or a policy needs of one date; far less than the state, for many assets.

    Arrays end in (sides, paths), unless they are the same on all paths.
    """

    features: Array
    amounts: Amounts
    discount: Array  # back to the date before
    likelihood: Array | None
    survival: Array | None  # the chance that no barrier ends the contract on this step
    rebate: Array | None  # what is paid on the way, as at a barrier, valued on the date before
    next_mode: OnEachPath | None  # the mode that the way leads to, from each on the date before
    is_antithetic: bool = eqx.field(static=True)  # whether there is a second side

    @property
    def weight(self) -> Array:
        """The factor on this step that is not discounting."""
        weight = jnp.ones(()) if self.likelihood is None else self.likelihood
        return weight if self.survival is None else weight * self.survival

    def carried_back(self, value: Array) -> Array:
        """What a value on this date is worth on the date before."""
        return self.discount * self.weight * Action(next_mode=self.next_mode).following(value)

    def arriving(self, position: Array) -> Array:
        """How much is held in each mode on reaching this date, given that on the date before."""
        return Action(next_mode=self.next_mode).lead_on(position)

    def brought_back(self, value: Array) -> Array:
        """`carried_back`, with what is paid on the way."""
        worth = self.carried_back(value)
        return worth if self.rebate is None else worth + self.rebate


def own_side(tree: Tree) -> Tree:
    """The path's own step, without its antithetic one."""
    return jax.tree.map(lambda values: values[..., 0, :] if values.ndim else values, tree)


class Process(eqx.Module):
    """The state is the market's, prices first, and then the payoff's memory.

    With a numeraire, amounts and values on the dates are in its units, and today's are in money.
    """

    market: Market
    terms: Terms
    schedule: Schedule
    numeraire: Numeraire | None = None
    calendar: Calendar | None = None  # if the schedule has more dates than the contract

    @property
    def assets(self) -> int:
        return self.market.assets

    @property
    def memory_size(self) -> int:
        return len(self.terms.payoff.initial_memory(self.assets))

    @property
    def size(self) -> int:
        return self.market.size + self.memory_size

    def start(self, paths: int) -> Float[Array, "size paths"]:
        state = jnp.append(self.market.today(), self.terms.payoff.initial_memory(self.assets))
        return jnp.broadcast_to(state[:, None], (self.size, paths))

    def state_today(self) -> Float[Array, "size 1"]:
        """The state if today were the first date."""
        start, split = self.start(1), self.market.size
        memory = self.terms.payoff.remember(
            0, self.schedule.today, start[: self.assets], start[split:]
        )
        return jnp.concatenate([start[:split], memory])

    def move(
        self, date: Index, state: Float[Array, "size paths"], noise: Array, antithetic: bool = False
    ) -> Move:
        """Step onto a date from the one before."""
        split, payoff = self.market.size, self.terms.payoff
        sides, barriers = 1 + antithetic, payoff.continuous_barriers()
        interval = Interval(self.schedule, date, sides, barriers, self.terms.observations)
        change_of_measure = None
        if self.numeraire is not None:
            state = self.numeraire.reined_in(state)
            change_of_measure = self.numeraire.change_of_measure(state, self.assets)
        move = unfused(
            lambda *a: self.market.move(interval, *a), state[:split], noise, change_of_measure
        )
        return self.after(date, state, move)

    def after(self, date: Index, state: Float[Array, "size paths"], move: Move) -> Move:
        """The process's own step from a state, given the market's."""
        if self.memory_size or move.steps_taken is not None:
            shape = self.memory_size, *move.state.shape[1:]
            memory = jnp.broadcast_to(state[self.market.size :, None], shape)
            move = self._watched(date, move, memory)
        return self._in_units(date, state, move)

    def arrival(self, date: Index, state: Float[Array, "size paths"]) -> Move:
        """For paths that are put on a date, and have taken no step."""
        log_unit = None if self.numeraire is None else self._log_unit(date, state[:, None])
        return Move(state[:, None], jnp.ones(()), log_unit=log_unit)

    def amounts(self, time: Scalar, move: Move) -> Amounts:
        amounts = amounts_on(self.terms, self.assets, time, move.state, move.way)
        if move.log_unit is None:
            return amounts
        return tuple(amount * jnp.exp(-move.log_unit) for amount in amounts)

    def observe(self, features: FeatureMap, date: Index, move: Move) -> Observation:
        time, prices = self.schedule.time(date), move.state[: self.assets]
        step_share = jax.lax.stop_gradient(safe_divide(time - self.schedule.time(date - 1), time))
        survival, payoff_time = self.terms.payoff.survival(prices, step_share), time
        if self.calendar is not None:
            payoff_time, is_own = self.calendar.payoff_time(date), fetch(self.calendar.is_own, date)
            survival = None if survival is None else jnp.where(is_own, survival, 1)
        if survival is not None and move.passage is not None:
            survival *= move.passage.survival
        return Observation(
            # A fit belongs to its date, and does not move with the date's time.
            features(jax.lax.stop_gradient(time), prices, move.state[self.assets :]),
            tuple(map(derivative_in_memory, self.amounts(payoff_time, move))),
            move.discount,
            move.likelihood,
            survival,
            self._rebate(time, move),
            move.way and move.way.next_mode,
            is_antithetic=move.state.shape[1] == 2,
        )

    def _watched(self, date: Index, move: Move, memory: Array) -> Move:
        """The market's move, with the contract's part in it."""
        times, steps, seen, way = self.terms.observations, move.steps_taken, None, Way(memory)
        if times is not None and steps is not None:
            # No step ends on today.
            spot = by_row(self.market.today()[: self.assets], memory) * jnp.ones(memory.shape[1:])
            today = self.terms.payoff.remember(0, times[0], spot, memory)
            memory = jnp.where((date == 0) & (times[0] == 0), today, memory)
            seen = Sightings(observation_numbers(times, steps.starts, steps.ends), *steps[1:])
            way = self.terms.watch(seen, memory)
        later = self._remembered(date, move.state[: self.assets], way.memory)
        state = jnp.concatenate([move.state, later])
        return move._replace(state=state, sightings=seen, earlier_memory=memory, way=way)

    def _remembered(self, date: Index, prices: Array, memory: Array) -> Array:
        time = self.schedule.time(date)
        if self.calendar is None:
            return self.terms.remember(date, time, prices, memory)
        number, is_own = fetch((self.calendar.numbers, self.calendar.is_own), date)
        return jnp.where(is_own, self.terms.remember(number, time, prices, memory), memory)

    def _log_unit(self, date: Index, state: Array) -> Array:
        """A numeraire belongs to a date, as a fit does, and does not move with its time."""
        assert self.numeraire is not None
        return self.numeraire.log_value(jax.lax.stop_gradient(self.schedule.time(date)), state)

    def _in_units(self, date: Index, state: Array, move: Move) -> Move:
        """The numeraire's growth and the ratio that undoes its drift all but cancel."""
        if self.numeraire is None:
            return move
        before = jnp.where(date > 0, self._log_unit(date - 1, state), 0)
        after = self._log_unit(date, move.state)
        numeraire_ratio = 1 if move.numeraire_ratio is None else move.numeraire_ratio
        discount = move.discount * numeraire_ratio * jnp.exp(after - before)
        way = move.passage
        way = way and way._replace(touches=way.touches * numeraire_ratio * jnp.exp(-before))
        return move._replace(discount=discount, passage=way, log_unit=after)

    def _rebate(self, time: Scalar, move: Move) -> Array | None:
        if move.passage is None or not self.terms.pays_at_barrier:
            return move.way and move.way.cash
        prices, rest = move.state[: self.assets], move.state[self.assets :]
        barriers, rebate = self.terms.payoff.continuous_barriers(), jnp.zeros(())
        for (side, level), touch in zip(barriers.items(), move.passage.touches, strict=True):
            state = jnp.concatenate([at_barrier(prices, side, level), rest])
            rebate += touch * amounts_on(self.terms, self.assets, time, state)[0]
        return rebate if move.likelihood is None else rebate * move.likelihood

    def with_grids(self, count: int) -> "Process":
        return dataclasses.replace(self, terms=self.terms.with_grids(count))

    def with_numeraire(self, numeraire: Numeraire | None) -> "Process":
        return dataclasses.replace(self, numeraire=numeraire)

    def with_importance(self, girsanov_shift: Float[Array, " factors"] | None) -> "Process":
        if girsanov_shift is None:
            return self
        simulation = simulation_of(self.market, "importance changes the draws")
        market = dataclasses.replace(simulation, girsanov_shift=girsanov_shift)
        return dataclasses.replace(self, market=market)

    def width(self, features: int, functions: int) -> int:
        """Roughly how many numbers a path keeps at once, which sets the size of a chunk."""
        draws = self.market.draws_per_step
        per_mode = _ARRAYS_PER_MODE + self.terms.action_count - 2
        at_one_date = 2 * (self.size + per_mode * (self.terms.modes - 1) + 1 + features) + draws
        whole_path = self.schedule.length * (draws + 2 * features + 4)
        return max(at_one_date, max(whole_path, functions) // _STREAMED_SHARE)


def amounts_on(
    terms: Terms, assets: int, time: Scalar, state: Array, way: Way | None = None
) -> Amounts:
    """What the terms read off a process's state, and off the way that led to it."""
    memory = state[len(state) - len(terms.payoff.initial_memory(assets)) :]
    amounts = terms.amounts(time, state[:assets], memory)
    if terms.recalls:
        amounts += tuple(memory if way is None else way.memory)
    return tuple(jnp.broadcast_to(amount, state.shape[1:]) for amount in amounts)


def observation_numbers(times: Array, starts: Array, ends: Array) -> Int[Array, " steps"]:
    """The index among `times` of each step's end, however the two were rounded; or else -1."""
    due = times * (1 - TIME_ROUNDING)
    before, after = ((due <= edges[:, None]).sum(1, jnp.int32) for edges in (starts, ends))
    return jnp.where(after > before, before, -1)


def count_features(features: FeatureMap, assets: int, state_size: int) -> int:
    def on_one_path() -> Array:
        state = jnp.ones((state_size, 1))
        return features(jnp.zeros(()), state[:assets], state[assets:])

    return len(jax.eval_shape(on_one_path))
