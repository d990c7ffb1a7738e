"""Payoffs that a user writes as functions of one path."""

import contextlib
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..backend.compilation import compiled
from ..backend.paths_last import on_paths
from ..models.model import Model, Source
from ..support.arrays import EitherArray, Index, Numbers, Scalar, as_array, each_path, stop_gradient
from ..support.either_mode import stage_differentiable
from ..support.staging import Staged, example
from ..support.user_code import as_function
from .payoffs import Constant, Memory, Payoff, Prices, Vanilla

PayoffLike: TypeAlias = Payoff | Callable[[Array, Array], ArrayLike]
MemoryFunction: TypeAlias = Callable[[Array, Array, Array], ArrayLike]

_FAR_MULTIPLES = np.geomspace(1e-3, 1e3, 13)


class FunctionPayoff(Payoff):
    """A user's function `(t, x) -> amount` of one path."""

    function: Callable[..., Array]

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return on_paths(self.function, (time,), prices)

    def staged(self, assets: int) -> Payoff:
        return FunctionPayoff(_staged_amount(self.function, assets))


def as_payoff(payoff: PayoffLike, name: str = "payoff") -> Payoff:
    if isinstance(payoff, Payoff):
        return payoff
    return FunctionPayoff(as_function(name, payoff, "t", "x"))


def as_amount(name: str, amount: PayoffLike | Numbers) -> Payoff:
    """A payoff, for which a number may stand."""
    return as_payoff(amount, name) if callable(amount) else Constant(as_array(name, amount))


def as_plain_amount(name: str, amount: PayoffLike | Numbers) -> Payoff:
    """For a contract's second payoff, which has no memory of its own."""
    payoff = as_amount(name, amount)
    if payoff.reads_every_date or payoff.continuous_barriers():
        raise ValueError(
            f"{name} must depend on the time and the prices alone, with no memory or barrier; "
            f"got {type(payoff).__name__}."
        )
    return payoff


def is_floored(payoff: Payoff, dates: Array, model: Source) -> EitherArray:
    """Whether the payoff's least amount is exactly 0, as that of an option is."""
    core = payoff.core()
    if not (isinstance(core, FunctionPayoff) and isinstance(model, Model)):
        return np.array(isinstance(core, Vanilla))
    function = _staged_amount(core.function, model.assets)
    if not function.operations.are_plain:
        return np.array(False)
    spot = jnp.asarray(model.initial_state())[: model.assets]
    return _has_floor(*stop_gradient((function, dates, spot)), model.positive)


@compiled
def _has_floor(function: Staged, dates: Array, spot: Array, positive: bool) -> Array:
    """Each price is moved far from today's alone, and then all of them together."""
    moves = _FAR_MULTIPLES if positive else np.append(_FAR_MULTIPLES, -_FAR_MULTIPLES)
    is_moved = np.append(np.eye(len(spot), dtype=bool), np.ones((len(spot), 1), bool), 1)
    scale = jnp.where(spot == 0, 1, spot)[:, None, None]
    prices = jnp.where(is_moved[..., None], scale * moves, spot[:, None, None])
    return jax.vmap(lambda time: each_path(lambda x: function(time, x), prices))(dates).min() == 0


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

    def __init__(self, payoff: MemoryFunction, update: MemoryFunction, initial: Numbers) -> None:
        self.payoff = as_function("payoff", payoff, "t", "x", "memory")
        self.update = as_function("update", update, "t", "x", "memory")
        self.initial = as_array("initial", initial, 1)

    @property
    def reads_every_date(self) -> bool:
        return True

    def initial_memory(self, assets: int) -> Float[Array, " memory"]:
        return self.initial.ravel()

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self._apply(self.update, time, prices, memory).reshape(memory.shape)

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self._apply(self.payoff, time, prices, memory)

    def staged(self, assets: int) -> Payoff:
        payoff = _staged_amount(self.payoff, assets, self.initial)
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


def _staged_amount(function: Callable[..., Array], assets: int, *others: Array) -> Staged:
    # JAX clamps an index that is out of range, where NumPy objects.
    with contextlib.suppress(AttributeError, TypeError), np.errstate(all="ignore"):
        try:
            jax.eval_shape(lambda time: function(time, np.ones(assets), *others), example())
        except IndexError as error:
            raise ValueError(f"payoff reads past the model's {assets} assets: {error}.") from None
    try:
        staged = stage_differentiable(function, example(), example(assets), *others)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError(
            "payoff must be written with jax.numpy: jnp.maximum for max, jnp.where for if, "
            "jnp.exp for math.exp or np.exp."
        ) from error
    if (shape := getattr(staged.result, "shape", staged.result)) != ():
        raise ValueError(
            f"payoff must return one number for one path; got {shape}. "
            "x is a vector even for one asset, so write x[0]."
        )
    return staged
