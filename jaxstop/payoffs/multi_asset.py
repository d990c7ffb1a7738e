"""Calls and puts on several prices: on a basket, the largest, the smallest or a spread."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.rows import row_max, row_min, row_sum
from ..support.arrays import as_array
from ..support.maths import by_row
from ..support.types import Numbers
from .payoff import Prices
from .vanilla import Vanilla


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
