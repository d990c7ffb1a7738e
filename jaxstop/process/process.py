"""The controlled Markov process on the dates: all that the algorithms know of a problem."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.fusion import derivative_in_memory, unfused
from ..contracts.terms import Amounts, Terms
from ..support.arrays import Index, Scalar, Tree
from .market import Market, Move
from .schedule import Schedule
from .simulated import simulation_of

# From (time, prices, the rest of the state) to rows of features.
FeatureMap: TypeAlias = Callable[[Array, Array, Array], Array]

# Arrays that are only streamed through may be this many times as large as those kept in cache.
_STREAMED_SHARE = 16
# Each further mode has its fit in two regions, its worths and its position.
_ARRAYS_PER_MODE = 5


class Observation(eqx.Module):
    """What a regression or a policy needs of one date; far less than the state, for many assets.

    Arrays end in (sides, paths), unless they are the same on all paths.
    """

    features: Array
    amounts: Amounts
    discount: Array  # back to the date before
    likelihood: Array | None
    survival: Array | None  # 0 where a barrier ends the contract on this date
    is_antithetic: bool = eqx.field(static=True)  # whether there is a second side

    @property
    def weight(self) -> Array:
        """The factor on this step that is not discounting."""
        weight = jnp.ones(()) if self.likelihood is None else self.likelihood
        return weight if self.survival is None else weight * self.survival


def own_side(tree: Tree) -> Tree:
    """The path's own step, without its antithetic one."""
    return jax.tree.map(lambda values: values[..., 0, :] if values.ndim else values, tree)


class Process(eqx.Module):
    """The state is the market's, prices first, and then the payoff's memory."""

    market: Market
    terms: Terms
    schedule: Schedule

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

    def move(
        self, date: Index, state: Float[Array, "size paths"], noise: Array, antithetic: bool = False
    ) -> Move:
        """Step onto a date from the one before."""
        split = self.market.size
        move = unfused(
            lambda state, noise: self.market.move(
                self.schedule, date, state, noise, 1 + antithetic
            ),
            state[:split],
            noise,
        )
        if not self.memory_size:
            return move
        memory = jnp.broadcast_to(state[split:, None], (self.memory_size, *move.state.shape[1:]))
        time, prices = self.schedule.time(date), move.state[: self.assets]
        memory = self.terms.payoff.remember(date, time, prices, memory)
        return move._replace(state=jnp.concatenate([move.state, memory]))

    def observe(self, features: FeatureMap, date: Index, move: Move) -> Observation:
        time, prices = self.schedule.time(date), move.state[: self.assets]
        return Observation(
            # A fit belongs to its date, and does not move with the date's time.
            features(jax.lax.stop_gradient(time), prices, move.state[self.assets :]),
            tuple(map(derivative_in_memory, amounts_on(self.terms, self.assets, time, move.state))),
            move.discount,
            move.likelihood,
            self.terms.payoff.survival(prices),
            is_antithetic=move.state.shape[1] == 2,
        )

    def with_importance(self, girsanov_shift: Float[Array, " factors"] | None) -> "Process":
        if girsanov_shift is None:
            return self
        simulation = simulation_of(self.market, "importance changes the draws")
        market = dataclasses.replace(simulation, girsanov_shift=girsanov_shift)
        return dataclasses.replace(self, market=market)

    def width(self, features: int, functions: int) -> int:
        """Roughly how many numbers a path keeps at once, which sets the size of a chunk."""
        draws = self.market.draws_per_step
        at_one_date = (
            2 * (self.size + _ARRAYS_PER_MODE * (self.terms.modes - 1) + 1 + features) + draws
        )
        whole_path = self.schedule.length * (draws + 2 * features + 4)
        return max(at_one_date, max(whole_path, functions) // _STREAMED_SHARE)


def amounts_on(terms: Terms, assets: int, time: Scalar, state: Array) -> Amounts:
    """What the terms read off a process's state."""
    memory = state[len(state) - len(terms.payoff.initial_memory(assets)) :]
    amounts = terms.amounts(time, state[:assets], memory)
    return tuple(jnp.broadcast_to(amount, state.shape[1:]) for amount in amounts)


def count_features(features: FeatureMap, assets: int, state_size: int) -> int:
    def on_one_path() -> Array:
        state = jnp.ones((state_size, 1))
        return features(jnp.zeros(()), state[:assets], state[assets:])

    return len(jax.eval_shape(on_one_path))
