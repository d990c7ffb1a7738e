"""Hull and White's one-factor short rate."""

import math
from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arrays import ANY_RANK, Numbers, Scalar, as_array, by_row, safe_divide, safe_sqrt
from ..support.checks import NON_NEGATIVE, Domain
from ..support.settings import with_usual_promotion
from .curve import Curve, Term, as_term, integral, value_after
from .model import Model, Normals, State, average_decay


class HullWhite(Model):
    """A Gaussian short rate r that reproduces today's curve.

        dr = (theta(t) - mean_reversion r) dt + volatility dW

    theta(t) follows from `rate`. The short rate and its discount factor are drawn together,
    exactly. A payoff sees the short rate as its one asset.

    **Arguments:**

    - `rate`: today's instantaneous forward rates, a number or a `Curve`.
    - `mean_reversion`: the speed of reversion, a year. It may be 0.
    - `volatility`: of the short rate, in units of rate: 0.01 is 100 basis points a year.
    """

    rate: Term
    mean_reversion: Float[Array, "..."]
    volatility: Float[Array, "..."]

    vectorized: ClassVar[bool] = True

    def __init__(self, rate: Curve | Numbers, mean_reversion: Numbers, volatility: Numbers) -> None:
        self.rate = as_term("rate", rate)
        self.mean_reversion = as_array("mean_reversion", mean_reversion)
        self.volatility = as_array("volatility", volatility)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"volatility": NON_NEGATIVE}

    @property
    def factors(self) -> int:
        return 2

    def initial_state(self) -> Float[Array, " size"]:
        return self._mean_rate(jnp.zeros(()))[None]

    @with_usual_promotion
    def step(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        excess = (state - self._mean_rate(start)) * jnp.exp(-self.mean_reversion * (end - start))
        shock = self.volatility * safe_sqrt(self._rate_variance(end - start)) * normals[0]
        return self._mean_rate(end) + excess + shock

    @with_usual_promotion
    def discount(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        """The bond's price times a log-normal of mean 1, correlated with the rate's step."""
        length = end - start
        variance = self._integral_variance(length)
        shared = safe_divide(
            self._duration(length) ** 2 / 2, safe_sqrt(self._rate_variance(length))
        )
        shock = shared * normals[0] + safe_sqrt(variance - shared**2) * normals[1]
        noise = jnp.exp(-self.volatility * shock - self.volatility**2 * variance / 2)
        return self.bond_prices(start, end[None], state[0])[0] * noise

    @with_usual_promotion
    def bond_prices(
        self, time: Numbers, maturities: Numbers, short_rate: Numbers
    ) -> Float[Array, "maturities *paths"]:
        """The prices of zero-coupon bonds.

        **Arguments:**

        - `time`: when they are priced, in years.
        - `maturities`: when each pays 1.
        - `short_rate`: the short rate at `time`, of any shape.

        **Returns:** a row for each maturity, in the shape of `short_rate`.
        """
        time, maturities = as_array("time", time), as_array("maturities", maturities, 1)
        excess = (as_array("short_rate", short_rate, ANY_RANK) - value_after(self.rate, time))[None]
        duration = self._duration(maturities - time)
        convexity = (self.volatility * duration) ** 2 * self._rate_variance(time) / 2
        level = integral(self.rate, time, maturities) + convexity
        return jnp.exp(-by_row(level, excess) - by_row(duration, excess) * excess)

    def _mean_rate(self, time: Scalar) -> Scalar:
        return value_after(self.rate, time) + (self.volatility * self._duration(time)) ** 2 / 2

    def _duration(self, length: Array) -> Array:
        return length * average_decay(self.mean_reversion * length)

    # Both variances are for a volatility of 1.

    def _rate_variance(self, length: Scalar) -> Scalar:
        return length * average_decay(2 * self.mean_reversion * length)

    def _integral_variance(self, length: Scalar) -> Scalar:
        exponent = self.mean_reversion * length
        small = jnp.abs(exponent) < 0.5
        x = jnp.where(small, 1, exponent)
        closed = (1 - 2 * average_decay(x) + average_decay(2 * x)) / x**2
        # The closed form cancels to nothing for weak reversion.
        terms = [(-1) ** n * (2 ** (n + 2) - 2) / math.factorial(n + 3) for n in range(14)]
        return length**3 * jnp.where(small, jnp.polyval(jnp.array(terms[::-1]), exponent), closed)
