"""Heston's stochastic variance."""

from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from ..support.arrays import Numbers, Scalar, as_array, safe_divide, safe_log, safe_sqrt
from ..support.checks import NON_NEGATIVE, POSITIVE, Domain, as_count
from ..support.settings import with_usual_promotion
from .curve import Curve, Term, as_term, integral, is_flat
from .model import Model, Normals, State, average_decay

# The ratio of variance to squared mean above which the next variance has an atom at zero.
_SWITCH = 1.5


class Heston(Model):
    """One asset and its variance v, by Andersen's quadratic-exponential scheme.

        dS / S = (rate - dividend_yield) dt + sqrt(v) dW
        dv = mean_reversion (long_variance - v) dt + vol_of_variance sqrt(v) dZ
        dW dZ = correlation dt

    The scheme matches two moments of the variance and keeps the discounted price a martingale,
    so it stays accurate when the Feller condition is broken. The state is (price, variance).

    **Arguments:**

    - `spot`: today's price.
    - `rate`: the continuously compounded interest rate, a number or a `Curve`.
    - `variance`: today's v, the square of a volatility.
    - `mean_reversion`: the speed at which v reverts, a year.
    - `long_variance`: the level that v reverts to.
    - `vol_of_variance`: often called the vol of vol.
    - `correlation`: between the shocks to the price and to its variance.
    - `dividend_yield`: the continuous yield, a number or a `Curve`.
    - `steps_per_year`: the fewest steps of the scheme in a year. They add no exercise rights.
    """

    spot: Float[Array, "..."]
    rate: Term
    variance: Float[Array, "..."]
    mean_reversion: Float[Array, "..."]
    long_variance: Float[Array, "..."]
    vol_of_variance: Float[Array, "..."]
    correlation: Float[Array, "..."]
    dividend_yield: Term
    steps_per_year: int = eqx.field(static=True)

    positive: ClassVar[bool] = True
    vectorized: ClassVar[bool] = True

    def __init__(
        self,
        spot: Numbers,
        rate: Curve | Numbers,
        variance: Numbers,
        mean_reversion: Numbers,
        long_variance: Numbers,
        vol_of_variance: Numbers,
        correlation: Numbers,
        dividend_yield: Curve | Numbers = 0.0,
        *,
        steps_per_year: int = 24,
    ) -> None:
        self.spot = as_array("spot", spot)
        self.rate = as_term("rate", rate)
        self.variance = as_array("variance", variance)
        self.mean_reversion = as_array("mean_reversion", mean_reversion)
        self.long_variance = as_array("long_variance", long_variance)
        self.vol_of_variance = as_array("vol_of_variance", vol_of_variance)
        self.correlation = as_array("correlation", correlation)
        self.dividend_yield = as_term("dividend_yield", dividend_yield)
        self.steps_per_year = as_count("steps_per_year", steps_per_year)

    @property
    def domains(self) -> Mapping[str, Domain]:
        names = ("variance", "mean_reversion", "long_variance", "vol_of_variance")
        return {"spot": POSITIVE, "correlation": (-1.0, 1.0)} | dict.fromkeys(names, NON_NEGATIVE)

    @property
    def homogeneous(self) -> bool:
        return is_flat(self.rate, self.dividend_yield)

    @property
    def max_step(self) -> float:
        return 1 / self.steps_per_year

    def initial_state(self) -> Float[Array, " size"]:
        return jnp.stack([self.spot, self.variance])

    @with_usual_promotion
    def step(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        price, variance = jnp.unstack(state)
        length, reversion = end - start, self.mean_reversion * (end - start)
        duration = length * average_decay(reversion)
        pull = self.long_variance * self.mean_reversion * duration
        mean = variance * jnp.exp(-reversion) + pull
        # The next variance is mean + vol_of_variance * surprise. Working with the surprise
        # avoids dividing by vol_of_variance, which may be 0.
        deviation = safe_sqrt(duration * (mean - pull / 2))
        expected = self.long_variance * (length - duration) + variance * duration
        # The price's shock is regressed on the surprise, so its variance is right at any length.
        excess = (variance - self.long_variance) * length * jnp.exp(-reversion)
        covariance = self.correlation * (self.long_variance * duration + excess)
        leverage = safe_divide(covariance, deviation**2)
        exposure = leverage - self.correlation**2 * self.vol_of_variance * length / 4
        surprise, correction = _surprise(
            mean, deviation, self.vol_of_variance, exposure, normals[0]
        )
        following = jnp.maximum(mean + self.vol_of_variance * surprise, 0)
        unforeseen = (1 - self.correlation**2) * length / 2 * (following - mean)
        accrued = jnp.maximum(expected - leverage * covariance + unforeseen, 0)
        growth = integral(self.rate, start, end) - integral(self.dividend_yield, start, end)
        shock = exposure * surprise - correction + safe_sqrt(accrued) * normals[1] - accrued / 2
        return jnp.stack([price * jnp.exp(growth + shock), following])

    def _vega_and_rho(self, gradient: Self) -> tuple[Array | None, Array | None]:
        """Vega is with respect to today's volatility, the root of `variance`."""
        return 2 * jnp.sqrt(self.variance) * gradient.variance, super()._vega_and_rho(gradient)[1]


def _surprise(
    mean: Array, deviation: Array, scale: Array, exposure: Array, normal: Array
) -> tuple[Array, Array]:
    """A centred draw with the given deviation, and log E exp(exposure * draw)."""
    relative = safe_divide(scale * deviation, mean)
    ratio = relative**2
    is_quadratic = ratio <= _SWITCH

    # Each branch sees a harmless ratio where it is not taken, to keep derivatives finite.
    root = jnp.sqrt(4 - 2 * jnp.where(is_quadratic, ratio, 1))
    linear = 2 * deviation * jnp.sqrt(root / (2 + root) / 2)
    square = deviation * relative / (2 + root)
    quadratic = linear * normal + square * (normal**2 - 1)
    room = 1 - 2 * exposure * jnp.where(is_quadratic, square, 0)
    quadratic_correction = (
        (exposure * linear) ** 2 / (2 * room) - exposure * square - jnp.log(room) / 2
    )

    chance = 2 / (1 + jnp.where(is_quadratic, 2, ratio))
    level = jnp.where(is_quadratic, 0, safe_divide(mean, scale))
    tail = erfc(normal / jnp.sqrt(2.0)) / 2
    exponential = level * (jnp.maximum(-safe_log(tail / chance), 0) / chance - 1)
    reach = exposure * level
    exponential_correction = jnp.log1p(reach / (1 - reach / chance)) - reach

    return (
        jnp.where(is_quadratic, quadratic, exponential),
        jnp.where(is_quadratic, quadratic_correction, exponential_correction),
    )
