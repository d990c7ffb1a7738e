"""What a regression sees of the state.

Built-in features summarise the prices and put the rest of the state, such as a variance or a
running average, in front as it is.
"""

import abc
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...backend.either_mode import stage_differentiable
from ...backend.interpreter import on_paths
from ...backend.staging import Staged, example
from ...backend.user_code import as_function
from ...payoffs.payoff import Prices
from ...support.maths import by_row
from ...support.types import Numbers, Scalar


class Features(eqx.Module):
    """The base class of the built-in features, for annotations."""

    @abc.abstractmethod
    def of_prices(self, time: Scalar, prices: Prices) -> Array: ...

    def __call__(self, time: Scalar, prices: Prices, rest: Array) -> Array:
        features = self.of_prices(time, prices)
        return jnp.concatenate([rest, features]) if len(rest) else features

    def staged(self, state_size: int) -> "Features":
        """The features with a user's function traced now."""
        return self


def logarithm(prices: Array) -> Array:
    """Finite for a price that has underflowed, and NaN, not a wrong number, for a negative one."""
    return jnp.log(prices + jnp.finfo(prices.dtype).tiny)


class RawPrices(Features):
    """Features that are every price, as it is. It takes no arguments."""

    def of_prices(self, time: Scalar, prices: Prices) -> Array:
        return prices


class LogPrices(Features):
    """Features that are the logarithm of every price. It takes no arguments."""

    def of_prices(self, time: Scalar, prices: Prices) -> Array:
        return logarithm(prices)


class MixedPrices(Features):
    """The logarithm of each price that stays positive, and the others as they are."""

    is_positive: tuple[bool, ...] = eqx.field(static=True)

    def of_prices(self, time: Scalar, prices: Prices) -> Array:
        pairs = zip(self.is_positive, prices, strict=True)
        return jnp.stack([logarithm(row) if is_positive else row for is_positive, row in pairs])


class Tempered(Features):
    """Other features with their tails drawn in: asinh((feature - centre) / scale).

    A polynomial spends its degrees evenly over a range, and heavy tails leave it few for the bulk.
    """

    features: Features
    centre: Float[Array, "..."]
    inverse_scale: Float[Array, "..."]  # 0 leaves a feature as it is

    def of_prices(self, time: Scalar, prices: Prices) -> Array:
        return self(time, prices, prices[:0])

    def __call__(self, time: Scalar, prices: Prices, rest: Array) -> Array:
        rows = self.features(time, prices, rest)
        centre, sharpness = by_row(self.centre, rows), by_row(self.inverse_scale, rows)
        return jnp.where(sharpness > 0, _asinh((rows - centre) * sharpness), rows)


def _asinh(values: Array) -> Array:
    """Several times as quick as `jnp.arcsinh`, whose care near 0 a feature does not need."""
    signs = jnp.where(values < 0, -1, 1)
    size = jnp.minimum(signs * values, jnp.finfo(values.dtype).max ** 0.25)
    return signs * jnp.log(size + jnp.sqrt(size**2 + 1))


class PriceFirst(Features):
    """Other features, with those of the prices ahead of the rest of the state."""

    features: Features

    def of_prices(self, time: Scalar, prices: Prices) -> Array:
        return self.features.of_prices(time, prices)

    def __call__(self, time: Scalar, prices: Prices, rest: Array) -> Array:
        return jnp.roll(self.features(time, prices, rest), -len(rest), 0)


class Later(Features):
    """The features of a policy that was fitted some time ago, at the times that it knows."""

    features: Features
    delay: Float[Array, "..."]

    def of_prices(self, time: Scalar, prices: Prices) -> Array:
        return self.features.of_prices(time + self.delay, prices)

    def __call__(self, time: Scalar, prices: Prices, rest: Array) -> Array:
        return self.features(time + self.delay, prices, rest)

    def staged(self, state_size: int) -> Features:
        return Later(self.features.staged(state_size), self.delay)


class FunctionFeatures(Features):
    """A user's function `(t, state) -> vector` of one path's whole state."""

    function: Callable[..., Array]

    def of_prices(self, time: Scalar, prices: Prices) -> Array:
        return on_paths(self.function, (time,), prices).reshape(-1, *prices.shape[1:])

    def __call__(self, time: Scalar, prices: Prices, rest: Array) -> Array:
        return self.of_prices(time, jnp.concatenate([prices, rest]))

    def staged(self, state_size: int) -> Features:
        return FunctionFeatures(self._staged_function(state_size))

    def _staged_function(self, state_size: int) -> Staged:
        arguments = example(), example(state_size)
        return stage_differentiable(lambda *a: jnp.asarray(self.function(*a)), *arguments)


FeaturesLike: TypeAlias = Features | Callable[[Array, Array], Numbers]


def as_features(features: FeaturesLike) -> Features:
    if isinstance(features, Features):
        return features
    return FunctionFeatures(as_function("features", features, "t", "state"))
