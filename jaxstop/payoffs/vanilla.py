"""Calls and puts on one price, and the base class of all calls and puts."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arrays import as_array
from ..support.types import Numbers, Scalar
from .payoff import Formula, Memory, Prices


class Vanilla(Formula):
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

    def signed_amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self.sign * (self.underlying(prices) - self.strike)

    def on_underlying(self, underlying: Array) -> Array:
        return jnp.maximum(self.sign * (underlying - self.strike), 0)

    @property
    def is_bounded(self) -> bool:
        return self.sign < 0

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

    **Arguments:**

    - `strike`: the strike price.

    >>> float(Put(strike=40)(0.0, [36.0]))
    4.0
    """

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = -1


class Call(Single):
    """The price less the strike, if positive.

    **Arguments:**

    - `strike`: the strike price.
    """

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = 1
