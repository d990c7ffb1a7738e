"""Asian payoffs."""

import numpy as np
from jaxtyping import Array, Float

from ..support.arrays import real
from ..support.types import EitherArray, Index, Scalar
from .function_payoff import PayoffLike, as_payoff
from .knock_out import KnockOut
from .payoff import Memory, Prices, Wrapper
from .vanilla import Vanilla


class RunningAverage(Wrapper):
    """A payoff on the average over the dates so far, this one included.

    **Arguments:**

    - `payoff`: a built-in payoff is applied to the average of its underlying (the basket, say, or
      the largest price). A function receives the average of each price.
    """

    def __init__(self, payoff: PayoffLike) -> None:
        self.payoff = as_payoff(payoff)
        if self.payoff.reads_every_date or isinstance(self.payoff, KnockOut):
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
