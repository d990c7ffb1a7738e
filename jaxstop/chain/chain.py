"""The Markov chain on the exercise dates: all that the algorithms know of a problem."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..contracts.contract import Rights
from ..contracts.payoffs import Payoff
from ..sampling.bits import Seed
from ..sampling.chunks import Batch
from ..sampling.samplers import Sampler, Walk
from ..support.arrays import Index


class Move(NamedTuple):
    """A step onto a date. Arrays end in (sides, paths); the second side mirrors the draws."""

    state: Array
    discount: Array
    likelihood: Array | None


class Chain(eqx.Module):
    """The state is the model's, prices first, and then the payoff's memory."""

    payoff: Payoff
    rights: Rights
    dates: Float[Array, " dates"]
    assets: int = eqx.field(static=True)

    @abc.abstractmethod
    def market_today(self) -> Float[Array, " size"]: ...

    @abc.abstractmethod
    def walk(self, sampler: Sampler, seed: Seed, batch: Batch, first: int, steps: int) -> Walk:
        """What drives each of `steps` steps, from the sampler's dimension `first` on."""

    @abc.abstractmethod
    def move_market(self, date: Index, market: Array, noise: Array, sides: int) -> Move: ...

    @property
    @abc.abstractmethod
    def draws_per_step(self) -> int: ...

    @property
    @abc.abstractmethod
    def positive(self) -> bool: ...

    @property
    def memory_size(self) -> int:
        return len(self.payoff.initial_memory(self.assets))

    @property
    def size(self) -> int:
        return len(self.market_today()) + self.memory_size

    def start(self, paths: int) -> Float[Array, "size paths"]:
        state = jnp.concatenate([self.market_today(), self.payoff.initial_memory(self.assets)])
        return jnp.broadcast_to(state[:, None], (len(state), paths))

    def blank_memory(self, paths: int) -> Float[Array, "memory paths"]:
        return self.start(paths)[self.size - self.memory_size :]

    def move(
        self, date: Index, state: Float[Array, "size paths"], noise: Array, sides: int
    ) -> Move:
        split = len(state) - self.memory_size
        move = self.move_market(date, state[:split], noise, sides)
        if not self.memory_size:
            return move
        memory = jnp.broadcast_to(state[split:, None], (self.memory_size, *move.state.shape[1:]))
        memory = self.payoff.remember(date, self.dates[date], move.state[: self.assets], memory)
        return move._replace(state=jnp.concatenate([move.state, memory]))

    def width(self, features: int) -> int:
        """Roughly how many numbers a path keeps at once, which sets the size of a chunk."""
        at_one_date = 2 * (self.size + self.rights.modes + features) + self.draws_per_step
        # Whole paths are only streamed through, so they may spill into a slower cache.
        return max(at_one_date, len(self.dates) * (self.draws_per_step + 2 * features + 4) // 16)


def cash_flow(payoff: Payoff, assets: int, time: Array, state: Array) -> Array:
    """The payoff on a chain's state. Nobody exercises at a loss, so it is never negative."""
    memory = state[len(state) - len(payoff.initial_memory(assets)) :]
    return jnp.maximum(payoff.amount(time, state[:assets], memory), 0)
