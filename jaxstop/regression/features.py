"""What a regression sees of the state.

Built-in features summarise the prices and put the rest of the state, such as a variance or a
running average, in front as it is.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..contracts.payoffs import Vanilla
from ..support.arrays import UNROLLED_ROWS, Scalar, each_path
from ..support.checks import as_count, as_flag, require_type
from ..support.kernels import kernel
from ..support.user_code import as_function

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


class RawPrices(Features):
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
        self.log = as_flag("log", log)

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        if self.count > len(prices):
            raise ValueError(f"count must be at most the {len(prices)} assets; got {self.count}.")
        leaders = self.sign * largest_rows(self.sign * prices, self.count)
        return logarithm(leaders) if self.log else leaders


class Largest(Ranked):
    """The logarithms of the `count` largest prices, largest first; the prices if `log=False`."""

    __init__ = Ranked.__init__

    sign: ClassVar[int] = 1


class Smallest(Ranked):
    """As `Largest`, for the smallest prices, smallest first."""

    __init__ = Ranked.__init__

    sign: ClassVar[int] = -1


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest_rows(rows: Rows, count: int) -> Array:
    """Merge sorted lists by min and max alone; a sort would not vectorise over paths."""

    def merge(left: list[Array], right: list[Array]) -> list[Array]:
        def at(rank: int) -> Array:
            options = [side[rank] for side in (left, right) if rank < len(side)]
            splits = range(max(0, rank - len(right)), min(rank, len(left)))
            options += [jnp.minimum(left[k], right[rank - 1 - k]) for k in splits]
            return functools.reduce(jnp.maximum, options)

        return [at(rank) for rank in range(min(count, len(left) + len(right)))]

    def merge_all(lists: list[list[Array]]) -> list[Array]:
        middle = len(lists) // 2
        return merge(merge_all(lists[:middle]), merge_all(lists[middle:])) if middle else lists[0]

    def merge_groups(ranks: Array) -> Array:
        """From (rank, list, *paths) to several times fewer lists."""
        ways = min(ranks.shape[1], UNROLLED_ROWS if len(ranks) == 1 else 4)
        padding = [(0, 0), (0, -ranks.shape[1] % ways)] + [(0, 0)] * (ranks.ndim - 2)
        return kernel(
            lambda ranks: jnp.stack(merge_all([list(x) for x in jnp.split(ranks, ways, axis=1)])),
            jnp.pad(ranks, padding, constant_values=-jnp.inf),
        )

    ranks = rows[None]
    while ranks.shape[1] > 1:
        ranks = merge_groups(ranks)
    return ranks[:, 0]


@largest_rows.defjvp
def _largest_tangent(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Each rank follows its asset; autodiff would retrace every comparison of the merge."""
    rows, ranks = primals[0], largest_rows(primals[0], count)

    @jax.checkpoint
    def follow(rows: Array, ranks: Array, changes: Array) -> Array:
        ties = sum(ranks == rank for rank in ranks)
        return jnp.stack([jnp.where(rows == rank, changes, 0).sum(0) for rank in ranks]) / ties

    return ranks, follow(rows, ranks, tangents[0])


class Underlying(Features):
    """What a built-in payoff compares with its strike, such as a basket; or its logarithm."""

    payoff: Vanilla
    log: bool = eqx.field(static=True)

    def __init__(self, payoff: Any, *, log: bool = False) -> None:
        require_type("payoff", payoff, Vanilla, "a built-in payoff such as BasketPut")
        self.payoff = payoff
        self.log = as_flag("log", log)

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
    return FunctionFeatures(as_function("features", features, "t", "state"))
