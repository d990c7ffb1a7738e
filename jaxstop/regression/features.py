"""What a regression sees of the state.

Built-in features summarise the prices and put the rest of the state, such as a variance or a
running average, in front as it is.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..contracts.payoffs import Vanilla, as_function
from ..support.arrays import (
    Numbers,
    Scalar,
    as_array,
    by_row,
    each_path,
    row_max,
    row_sum,
    safe_divide,
)
from ..support.checks import as_count, require_type
from ..support.compilation import kernel

Rows = Float[Array, "assets *paths"]


class Features(eqx.Module):
    @abc.abstractmethod
    def of_prices(self, time: Scalar, prices: Rows) -> Array: ...

    def __call__(self, time: Scalar, prices: Rows, rest: Array) -> Array:
        features = self.of_prices(time, prices)
        return jnp.concatenate([rest, features]) if len(rest) else features


def logarithm(prices: Array) -> Array:
    """Finite for a price that has underflowed, and NaN, not a wrong number, for a negative one."""
    return jnp.log(prices + jnp.finfo(prices.dtype).tiny)


class Prices(Features):
    """Every price."""

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        return prices


class LogPrices(Features):
    """The logarithm of every price."""

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        return logarithm(prices)


class Ranked(Features):
    count: int = eqx.field(static=True)
    log: bool = eqx.field(static=True)

    sign: ClassVar[int]

    def __init__(self, *, count: Any, log: bool = True) -> None:
        self.count = as_count("count", count, 1, 16)
        self.log = log

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        if self.count > len(prices):
            raise ValueError(f"count must be at most the {len(prices)} assets; got {self.count}.")
        leaders = self.sign * largest_rows(self.sign * prices, self.count)
        return logarithm(leaders) if self.log else leaders


class Largest(Ranked):
    """The logarithms of the `count` largest prices, largest first; the prices if `log=False`."""

    sign: ClassVar[int] = 1


class Smallest(Ranked):
    """As `Largest`, for the smallest prices, smallest first."""

    sign: ClassVar[int] = -1


def largest_rows(rows: Rows, count: int) -> Array:
    """Merge sorted lists in pairs by min and max alone; a sort would not vectorise over paths."""

    def merge(lists: list[Array]) -> list[Array]:
        if len(lists[0]) % 2:
            lists = [jnp.concatenate([x, jnp.full_like(x[:1], -jnp.inf)]) for x in lists]
        left, right = zip(*(jnp.split(x, 2) for x in lists), strict=True)
        merged = []
        for rank in range(min(count, 2 * len(lists))):
            options = [left[rank], right[rank]] if rank < len(lists) else []
            splits = range(max(0, rank - len(lists)), min(rank, len(lists)))
            options += [jnp.minimum(left[i], right[rank - 1 - i]) for i in splits]
            merged.append(functools.reduce(jnp.maximum, options))
        return merged

    lists = [rows]
    while len(lists[0]) > 1:
        lists = kernel(merge, lists)
    return jnp.concatenate(lists)


class Underlying(Features):
    """What a built-in payoff compares with its strike, such as a basket; or its logarithm."""

    payoff: Vanilla
    log: bool = eqx.field(static=True)

    def __init__(self, payoff: Any, *, log: bool = False) -> None:
        require_type("payoff", payoff, Vanilla, "a built-in payoff such as BasketPut")
        self.payoff = payoff
        self.log = log

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        self.payoff.check_assets(len(prices))
        underlying = self.payoff.underlying(prices)[None]
        return logarithm(underlying) if self.log else underlying


class FunctionFeatures(Features):
    """A user's function `(t, state) -> vector` of one path's whole state."""

    function: Callable[..., Any]

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        return each_path(lambda state: jnp.asarray(self.function(time, state)).ravel(), prices)

    def __call__(self, time: Scalar, prices: Rows, rest: Array) -> Array:
        return self.of_prices(time, jnp.concatenate([prices, rest]))


def as_features(features: Any) -> Features:
    if isinstance(features, Features):
        return features
    return FunctionFeatures(as_function("features", features, "(t, state), or a built-in such as LogPrices()"))
