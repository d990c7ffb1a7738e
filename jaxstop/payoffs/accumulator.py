"""A payoff with a memory that the user defines."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..backend.either_mode import stage_differentiable
from ..backend.interpreter import on_paths
from ..backend.staging import Staged, example
from ..backend.user_code import as_function
from ..support.arrays import as_array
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
        return on_paths(self._on_vectors(self.update), (time,), prices, memory).reshape(
            memory.shape
        )

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return on_paths(self._on_vectors(self.payoff), (time,), prices, memory)

    def staged(self, assets: int) -> Payoff:
        memory = example(self.initial.size)
        payoff = staged_amount(self._on_vectors(self.payoff), assets, memory)
        update = stage_differentiable(
            self._on_vectors(self.update), example(), example(assets), memory
        )
        if (shape := update.result.shape) != self.initial.shape:
            raise ValueError(
                f"update must return the shape of initial, {self.initial.shape}; got {shape}."
            )
        return eqx.tree_at(lambda own: (own.payoff, own.update), self, (payoff, update))

    def _on_vectors(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """The function, for a memory that is a vector even if `initial` is not."""
        if isinstance(function, Staged):
            return function
        return lambda time, x, kept: jnp.asarray(
            function(time, x, kept.reshape(self.initial.shape))
        )
