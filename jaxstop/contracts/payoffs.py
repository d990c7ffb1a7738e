"""What exercise pays, as a function of the time and the asset prices."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.rows import row_max, row_min, row_sum
from ..support.arrays import (
    EitherArray,
    Index,
    Numbers,
    Scalar,
    as_array,
    by_row,
    real,
)
from ..support.checks import Checked
from ..support.settings import with_usual_promotion

Prices = Float[Array, "assets *paths"]
Memory = Float[Array, "memory *paths"]
# From a side, 1 for above the prices and -1 for below them, to a level.
Barriers = dict[int, Array]


class Payoff(Checked):
    """An amount, with the memory of the path that it needs. Paths are on the trailing axes."""

    @abc.abstractmethod
    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array: ...

    def signed_amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        """The amount before any floor at 0 is put under it."""
        return self.amount(time, prices, memory)

    def initial_memory(self, assets: int) -> Float[EitherArray, " memory"]:
        return np.zeros(0, real())

    def remember(self, date: Index, time: Scalar, prices: Prices, memory: Memory) -> Array:
        """The memory after seeing the prices on the date with this index."""
        return memory

    def survival(self, prices: Prices) -> Array | None:
        """0 where these prices end the contract and 1 elsewhere; None if nothing ends it."""
        return None

    def continuous_barriers(self) -> Barriers:
        """The levels that end the contract between its dates too."""
        return {}

    def dated_barriers(self) -> Barriers:
        """The levels that end the contract on its dates alone."""
        return {}

    def last_payments(self, dates: Array) -> Array:
        """The latest times of any payments that amounts on these dates stand for."""
        return dates

    def cancelled(self, value: Scalar, spot: Scalar) -> Scalar | float:
        """How large any sums are that cancel in today's value, and that no slope in it shows."""
        return 0.0

    def check_assets(self, assets: int) -> None:
        """Raise if the payoff makes no sense on this many assets."""

    @property
    def is_bounded(self) -> bool:
        """Whether it is known to stay below some amount, on any positive prices."""
        return False

    @property
    def reads_every_date(self) -> bool:
        """Whether prices on the dates before exercise matter, as to an average or a barrier."""
        return False

    @property
    def jumps(self) -> bool:
        """Whether it is known to jump in a way that a derivative along paths would miss."""
        return False

    def core(self) -> "Payoff":
        """The payoff inside any barrier or average."""
        return self

    def staged(self, assets: int) -> "Payoff":
        """The payoff with the user's functions in it traced now, and their form checked."""
        return self

    def padded(self, length: int) -> "Payoff":
        """The payoff with any arrays that have an entry a date extended to this length."""
        return self

    @with_usual_promotion
    def __call__(self, time: Numbers, prices: Numbers) -> Array:
        """The amount on one path, were `time` the first date."""
        time, prices = as_array("time", time), jnp.atleast_1d(as_array("prices", prices, 1))
        self.check_assets(len(prices))
        memory = self.remember(0, time, prices, jnp.asarray(self.initial_memory(len(prices))))
        survival = self.survival(prices)
        return self.amount(time, prices, memory) * (1 if survival is None else survival)


class Constant(Payoff):
    value: Float[Array, "..."]

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return jnp.broadcast_to(self.value, prices.shape[1:])

    @property
    def is_bounded(self) -> bool:
        return True


class Spot(Payoff):
    """The price of the one asset."""

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return prices[0]

    def check_assets(self, assets: int) -> None:
        if assets != 1:
            raise ValueError(f"The contract trades one asset, but the model has {assets}.")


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


class MaxCall(Vanilla):
    """The largest price less the strike, if positive.

    **Arguments:**

    - `strike`: the strike price.
    """

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = 1

    def underlying(self, prices: Prices) -> Array:
        return row_max(prices)


class MinPut(Vanilla):
    """The strike less the smallest price, if positive.

    **Arguments:**

    - `strike`: the strike price.
    """

    __init__ = Vanilla.__init__

    sign: ClassVar[int] = -1

    def underlying(self, prices: Prices) -> Array:
        return row_min(prices)


class SpreadCall(Vanilla):
    """The first of two prices less the second and the strike, if positive.

    **Arguments:**

    - `strike`: the strike price.
    """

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

    @property
    def is_bounded(self) -> bool:
        """A weight may be negative."""
        return self.sign < 0 and self.weights is None


class BasketPut(Basket):
    """A put on the weighted sum of the prices.

    **Arguments:**

    - `strike`: the strike price.
    - `weights`: one for each asset, of either sign. By default the basket is the mean.
    """

    __init__ = Weighted.__init__

    sign: ClassVar[int] = -1


class BasketCall(Basket):
    """A call on the weighted sum of the prices.

    **Arguments:**

    - `strike`: the strike price.
    - `weights`: one for each asset, of either sign. By default the basket is the mean.
    """

    __init__ = Weighted.__init__

    sign: ClassVar[int] = 1


class Geometric(Weighted):
    def underlying(self, prices: Prices) -> Array:
        return jnp.exp(row_sum(self.weighted(jnp.log(prices))))


class GeometricPut(Geometric):
    """A put on the product of the prices, each raised to its weight.

    **Arguments:**

    - `strike`: the strike price.
    - `weights`: one for each asset. By default the product is the geometric mean.
    """

    __init__ = Weighted.__init__

    sign: ClassVar[int] = -1


class GeometricCall(Geometric):
    """A call on the product of the prices, each raised to its weight.

    **Arguments:**

    - `strike`: the strike price.
    - `weights`: one for each asset. By default the product is the geometric mean.
    """

    __init__ = Weighted.__init__

    sign: ClassVar[int] = 1
