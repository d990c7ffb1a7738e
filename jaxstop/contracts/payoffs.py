"""What exercise pays, as a function of the time and the asset prices."""

import abc
import contextlib
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.arrays import (
    Index,
    Numbers,
    Scalar,
    as_array,
    by_row,
    each_path,
    row_max,
    row_min,
    row_sum,
)
from ..support.checks import Checked
from ..support.user_code import as_function

Prices = Float[Array, "assets *paths"]
Memory = Float[Array, "memory *paths"]


class Payoff(Checked):
    """An amount, with the memory of the path that it needs. Paths are on the trailing axes."""

    @abc.abstractmethod
    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array: ...

    def initial_memory(self, assets: int) -> Float[Array, " memory"]:
        return jnp.zeros(0)

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        """The memory after seeing the prices on the date with this index."""
        return memory

    def survival(self, prices: Prices) -> Array | None:
        """0 where these prices end the contract and 1 elsewhere; None if nothing ends it."""
        return None

    def check_assets(self, assets: int) -> None:
        """Raise if the payoff makes no sense on this many assets."""

    def core(self) -> "Payoff":
        """The payoff inside any barrier or average."""
        return self

    def __call__(self, time: Numbers, prices: Numbers) -> Array:
        """The amount on one path, were `time` the first date."""
        time, prices = as_array("time", time), jnp.atleast_1d(as_array("prices", prices, 1))
        self.check_assets(len(prices))
        memory = self.remember(0, time, prices, self.initial_memory(len(prices)))
        survival = self.survival(prices)
        return self.amount(time, prices, memory) * (1 if survival is None else survival)


class FunctionPayoff(Payoff):
    """A user's function `(t, x) -> amount` of one path."""

    function: Callable[..., Any]

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return each_path(lambda x: self.function(time, x), prices)

    def check_assets(self, assets: int) -> None:
        check_amount(self.function, assets)


def as_payoff(payoff: Any) -> Payoff:
    if isinstance(payoff, Payoff):
        return payoff
    return FunctionPayoff(as_function("payoff", payoff, "t", "x"))


def check_amount(function: Callable[..., Any], assets: int, *others: Array) -> None:
    time = jnp.zeros(())
    # JAX clamps an index that is out of range, where NumPy objects.
    with contextlib.suppress(AttributeError, TypeError), np.errstate(all="ignore"):
        try:
            jax.eval_shape(lambda: function(time, np.ones(assets), *others))
        except IndexError as error:
            raise ValueError(f"payoff reads past the model's {assets} assets: {error}.") from None
    try:
        result = jax.eval_shape(lambda x: function(time, x, *others), jnp.ones(assets))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError(
            "payoff must be written with jax.numpy: jnp.maximum for max, jnp.where for if, "
            "jnp.exp for math.exp or np.exp."
        ) from error
    if getattr(result, "shape", None) != ():
        raise ValueError(
            f"payoff must return one number for one path; got {getattr(result, 'shape', result)}. "
            "x is a vector even for one asset, so write x[0]."
        )


class Vanilla(Payoff):
    """A call or a put on one number made from the prices."""

    strike: Float[Array, "..."]

    sign: ClassVar[int]
    required_assets: ClassVar[int | None] = None

    def __init__(self, strike: Numbers) -> None:
        self.strike = as_array("strike", strike)

    @abc.abstractmethod
    def underlying(self, prices: Prices) -> Array: ...

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self.on_underlying(self.underlying(prices))

    def on_underlying(self, underlying: Array) -> Array:
        return jnp.maximum(self.sign * (underlying - self.strike), 0)

    def check_assets(self, assets: int) -> None:
        if self.required_assets not in (None, assets):
            raise ValueError(
                f"payoff {type(self).__name__} is on {self.required_assets} asset(s), but the "
                f"model has {assets}. Use a basket, MaxCall, MinPut or your own function."
            )


class Single(Vanilla):
    required_assets: ClassVar[int | None] = 1

    def underlying(self, prices: Prices) -> Array:
        return prices[0]


# Each class names its constructor, or type checkers would infer one that takes only arrays.
class Put(Single):
    """The strike less the price, if positive.

    >>> float(Put(strike=40)(0.0, [36.0]))
    4.0
    """

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = -1


class Call(Single):
    """The price less the strike, if positive."""

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = 1


class MaxCall(Vanilla):
    """A call on the largest price."""

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = 1

    def underlying(self, prices: Prices) -> Array:
        return row_max(prices)


class MinPut(Vanilla):
    """A put on the smallest price."""

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = -1

    def underlying(self, prices: Prices) -> Array:
        return row_min(prices)


class SpreadCall(Vanilla):
    """A call on the first of two prices less the second."""

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = 1
    required_assets: ClassVar[int | None] = 2

    def underlying(self, prices: Prices) -> Array:
        return prices[0] - prices[1]


class Weighted(Vanilla):
    weights: Float[Array, "..."] | None

    def __init__(self, strike: Numbers, weights: Numbers | None = None) -> None:
        super().__init__(strike)
        self.weights = None if weights is None else jnp.atleast_1d(as_array("weights", weights, 1))

    def weighted(self, rows: Prices) -> Prices:
        return rows / len(rows) if self.weights is None else rows * by_row(self.weights, rows)

    def check_assets(self, assets: int) -> None:
        if self.weights is not None and len(self.weights) != assets:
            raise ValueError(
                f"weights has {len(self.weights)} entries; give one for each of {assets} assets."
            )


class Basket(Weighted):
    def underlying(self, prices: Prices) -> Array:
        return row_sum(self.weighted(prices))


class BasketPut(Basket):
    """A put on the weighted sum of the prices; by default on their mean."""

    __init__ = Weighted.__init__

    sign: ClassVar[int] = -1


class BasketCall(Basket):
    """A call on the weighted sum of the prices; by default on their mean."""

    __init__ = Weighted.__init__

    sign: ClassVar[int] = 1


class Geometric(Weighted):
    def underlying(self, prices: Prices) -> Array:
        return jnp.exp(row_sum(self.weighted(jnp.log(prices))))


class GeometricPut(Geometric):
    """A put on the product of the prices raised to their weights; by default 1 / assets."""

    __init__ = Weighted.__init__

    sign: ClassVar[int] = -1


class GeometricCall(Geometric):
    """A call on the product of the prices raised to their weights; by default 1 / assets."""

    __init__ = Weighted.__init__

    sign: ClassVar[int] = 1
