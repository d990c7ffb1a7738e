"""Payoffs that remember the path. They see the prices on the contract's dates."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..support.arrays import Index, Numbers, Scalar, as_array, each_path, row_max, row_min
from ..support.checks import Condition
from ..support.derivatives import crossing
from ..support.user_code import as_function
from .payoffs import Memory, Payoff, Prices, Vanilla, as_payoff, check_amount

# A barrier's derivative is read off paths this close to it, in deviations of their distance.
_BARRIER_WIDTH = 0.1


class RunningAverage(Payoff):
    """A payoff on the average over the dates so far, this one included.

    A built-in payoff is applied to the average of its underlying (the basket, say, or the
    largest price); a function receives the average of each price.
    """

    payoff: Payoff

    def __init__(self, payoff: Any) -> None:
        self.payoff = as_payoff(payoff)
        if self.payoff.core() is not self.payoff or isinstance(self.payoff, Accumulator):
            raise ValueError(
                "payoff must have no memory of its own; put a KnockOut outside the "
                f"RunningAverage, or use an Accumulator. Got {type(payoff).__name__}."
            )

    def initial_memory(self, assets: int) -> Float[Array, " memory"]:
        return jnp.zeros(1 if isinstance(self.payoff, Vanilla) else assets)

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        seen = self.payoff.underlying(prices)[None] if isinstance(self.payoff, Vanilla) else prices
        return memory + (seen - memory) / (date + 1)

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        if isinstance(self.payoff, Vanilla):
            return self.payoff.on_underlying(memory[0])
        return self.payoff.amount(time, memory, memory[:0])

    def check_assets(self, assets: int) -> None:
        self.payoff.check_assets(assets)

    def core(self) -> Payoff:
        return self.payoff


class KnockOut(Payoff):
    """Dead for good once any price is at or above `upper`, or at or below `lower`, on a date."""

    payoff: Payoff
    upper: Float[Array, "..."] | None
    lower: Float[Array, "..."] | None

    def __init__(
        self, payoff: Any, upper: Numbers | None = None, lower: Numbers | None = None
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

    def initial_memory(self, assets: int) -> Float[Array, " memory"]:
        return self.payoff.initial_memory(assets)

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self.payoff.remember(date, time, prices, memory)

    def check_assets(self, assets: int) -> None:
        self.payoff.check_assets(assets)

    def core(self) -> Payoff:
        return self.payoff.core()


def _positive(distance: Array) -> Array:
    return (distance > 0) + crossing(distance, _BARRIER_WIDTH * lax.stop_gradient(distance).std())


class Accumulator(Payoff):
    """A payoff with a memory of your own, a number or a vector that starts at `initial`.

    On each date, `update(t, x, memory)` gives the new memory, and then `payoff(t, x, memory)`
    gives the amount. Both are functions of one path.
    """

    payoff: Callable[..., Any]
    update: Callable[..., Any]
    initial: Float[Array, "..."]

    def __init__(self, payoff: Any, update: Any, initial: Numbers) -> None:
        self.payoff = as_function("payoff", payoff, "t", "x", "memory")
        self.update = as_function("update", update, "t", "x", "memory")
        self.initial = as_array("initial", initial, 1)

    def initial_memory(self, assets: int) -> Float[Array, " memory"]:
        return self.initial.ravel()

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self._apply(self.update, time, prices, memory).reshape(memory.shape)

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self._apply(self.payoff, time, prices, memory)

    def check_assets(self, assets: int) -> None:
        check_amount(self.payoff, assets, self.initial)
        updated = jax.eval_shape(
            lambda: jnp.asarray(self.update(jnp.zeros(()), jnp.ones(assets), self.initial))
        )
        if updated.shape != self.initial.shape:
            raise ValueError(
                f"update must return the shape of initial, {self.initial.shape}; "
                f"got {updated.shape}."
            )

    def _apply(self, function: Any, time: Scalar, prices: Prices, memory: Memory) -> Array:
        shape = self.initial.shape
        return each_path(lambda x, kept: function(time, x, kept.reshape(shape)), prices, memory)
