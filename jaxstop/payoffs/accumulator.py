"""A payoff with a memory that the user defines."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..backend.either_mode import stage_differentiable
from ..backend.staging import example
from ..backend.user_code import as_function
from ..support.arrays import as_array, each_path
from ..support.types import Index, Numbers, Scalar
from .function_payoff import staged_amount
from .payoff import Memory, Payoff, Prices

MemoryFunction: TypeAlias = Callable[[Array, Array, Array], ArrayLike]


class Accumulator(Payoff):
    """A payoff with a memory of your own, such as the highest price so far.

    **Arguments:**

    - `payoff`: `(t, x, memory) -> amount`, for one path's prices `x` and its updated memory.
    - `update`: `(t, x, memory) -> memory`, called on each date before `payoff`.
    - `initial`: the memory today, a number or a vector.
    """

    payoff: Callable[..., Array]
    update: Callable[..., Array]
    initial: Float[Array, "..."]

    reads_every_date = True

    def __init__(self, payoff: MemoryFunction, update: MemoryFunction, initial: Numbers) -> None:
        self.payoff = as_function("payoff", payoff, "t", "x", "memory")
        self.update = as_function("update", update, "t", "x", "memory")
        self.initial = as_array("initial", initial, 1)

    def initial_memory(self, assets: int) -> Float[Array, " memory"]:
        return self.initial.ravel()

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self._apply(self.update, time, prices, memory).reshape(memory.shape)

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self._apply(self.payoff, time, prices, memory)

    def staged(self, assets: int) -> Payoff:
        payoff = staged_amount(self.payoff, assets, self.initial)
        arguments = (example(), example(assets), self.initial)
        update = stage_differentiable(lambda *a: jnp.asarray(self.update(*a)), *arguments)
        if (shape := update.result.shape) != self.initial.shape:
            raise ValueError(
                f"update must return the shape of initial, {self.initial.shape}; got {shape}."
            )
        return eqx.tree_at(lambda own: (own.payoff, own.update), self, (payoff, update))

    def _apply(
        self, function: Callable[..., Array], time: Scalar, prices: Prices, memory: Memory
    ) -> Array:
        shape = self.initial.shape
        return each_path(lambda x, kept: function(time, x, kept.reshape(shape)), prices, memory)
