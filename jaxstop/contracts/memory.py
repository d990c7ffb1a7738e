"""Payoffs that remember the path. They see the prices on the contract's dates."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.rows import row_max, row_min
from ..support.arrays import EitherArray, Index, Numbers, Scalar, as_array, real
from ..support.checks import Condition
from ..support.derivatives import crossing
from .functions import PayoffLike, as_payoff
from .payoffs import Memory, Payoff, Prices, Vanilla

# A barrier's derivative is read off paths this close to it, in deviations of their distance.
_BARRIER_WIDTH = 0.1


class Wrapper(Payoff):
    """A payoff made from another one, by watching the prices on every date."""

    payoff: Payoff

    @property
    def reads_every_date(self) -> bool:
        return True

    def check_assets(self, assets: int) -> None:
        self.payoff.check_assets(assets)

    def core(self) -> Payoff:
        return self.payoff.core()

    def staged(self, assets: int) -> Payoff:
        return eqx.tree_at(lambda wrapper: wrapper.payoff, self, self.payoff.staged(assets))


class RunningAverage(Wrapper):
    """A payoff on the average over the dates so far, this one included.

    **Arguments:**

    - `payoff`: a built-in payoff is applied to the average of its underlying (the basket, say, or
      the largest price). A function receives the average of each price.
    """

    def __init__(self, payoff: PayoffLike) -> None:
        self.payoff = as_payoff(payoff)
        if self.payoff.reads_every_date:
            raise ValueError(
                "payoff must have no memory of its own; put a KnockOut outside the "
                f"RunningAverage, or use an Accumulator. Got {type(payoff).__name__}."
            )

    def initial_memory(self, assets: int) -> Float[EitherArray, " memory"]:
        return np.zeros(1 if isinstance(self.payoff, Vanilla) else assets, real())

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        seen = self.payoff.underlying(prices)[None] if isinstance(self.payoff, Vanilla) else prices
        return memory + (seen - memory) / (date + 1)

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        if isinstance(self.payoff, Vanilla):
            return self.payoff.on_underlying(memory[0])
        return self.payoff.amount(time, memory, memory[:0])


class KnockOut(Wrapper):
    """A payoff that is dead for good once a price is at or past a barrier on one of the dates.

    **Arguments:**

    - `payoff`: what is paid while it is alive.
    - `upper`: the barrier that no price may reach from below, if any.
    - `lower`: the barrier that no price may reach from above, if any.
    """

    upper: Float[Array, "..."] | None
    lower: Float[Array, "..."] | None

    def __init__(
        self, payoff: PayoffLike, upper: Numbers | None = None, lower: Numbers | None = None
    ) -> None:
        if upper is None and lower is None:
            raise ValueError("KnockOut needs a barrier: give upper, lower or both.")
        self.payoff = as_payoff(payoff)
        self.upper = None if upper is None else as_array("upper", upper)
        self.lower = None if lower is None else as_array("lower", lower)

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if self.upper is not None and self.lower is not None:
            yield Condition(
                "lower must be below upper", lambda _, a, b: a < b, (self.lower, self.upper)
            )

    def survival(self, prices: Prices) -> Array:
        inner = self.payoff.survival(prices)
        alive = jnp.ones(()) if inner is None else inner
        if self.upper is not None:
            alive *= _positive(self.upper - row_max(prices))
        if self.lower is not None:
            alive *= _positive(row_min(prices) - self.lower)
        return alive

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self.payoff.amount(time, prices, memory)

    def initial_memory(self, assets: int) -> Float[EitherArray, " memory"]:
        return self.payoff.initial_memory(assets)

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self.payoff.remember(date, time, prices, memory)


def _positive(distance: Array) -> Array:
    return (distance > 0) + crossing(distance, _BARRIER_WIDTH * lax.stop_gradient(distance).std())
