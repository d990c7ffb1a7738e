"""Correlated assets with Gaussian steps: Black-Scholes and Bachelier."""

import abc
from collections.abc import Iterator, Mapping
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arrays import EitherArray, Numbers, Scalar, by_row, matmul, namespace
from ..support.checks import ANY, NON_NEGATIVE, POSITIVE, Condition, Domain, require_type
from ..support.host import numpy_unless_traced
from ..support.settings import with_usual_promotion
from .correlation import (
    CorrelationRoot,
    as_correlation,
    correlation_conditions,
    correlation_domain,
    correlation_root,
)
from .curve import (
    CashDividends,
    Curve,
    Term,
    as_term,
    asset_shape,
    deviation_over,
    integral,
    is_flat,
    knots,
    largest_deviation,
    require_assets,
)
from .model import (
    UNLIKELY_VOLATILITY,
    AssetMoments,
    Model,
    Normals,
    NormalStep,
    State,
    as_spot,
    average_decay,
)

# A dividend larger than the price leaves this share of it, so that its logarithm stays finite.
_LEAST_SHARE_LEFT = 1e-4
# What dividends do to the spread is read at this many deviations below the spot.
_LOWER_TAIL = 3.0
# Unequal growth rates lower a step's correlation by (gap * step)^2 / 24 of itself.
_UNEQUAL_GROWTH_STEP = 0.25


class Diffusion(Model):
    spot: Float[Array, "..."]
    rate: Term
    volatility: Term
    dividend_yield: Term
    correlation: Float[Array, "..."]

    vectorized: ClassVar[bool] = True

    def __init__(
        self,
        spot: Numbers,
        rate: Curve | Numbers,
        volatility: Curve | Numbers,
        dividend_yield: Curve | Numbers = 0.0,
        correlation: Numbers = 0.0,
    ) -> None:
        self.spot = as_spot(spot)
        self.rate = as_term("rate", rate)
        self.volatility = as_term("volatility", volatility, self.spot.size)
        self.dividend_yield = as_term("dividend_yield", dividend_yield, self.spot.size)
        self.correlation = as_correlation(correlation, self.spot.size)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {
            "spot": POSITIVE if self.positive else ANY,
            "volatility": NON_NEGATIVE,
            "correlation": correlation_domain(self.correlation, self.spot.size),
        }

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield from correlation_conditions(self.correlation)

    @property
    def homogeneous(self) -> bool:
        return (
            is_flat(self.rate, self.volatility, self.dividend_yield)
            and self._dividend_times is None
        )

    @with_usual_promotion
    def step(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        root, normals = self._correlation_root(), jnp.asarray(normals)
        return self._correlated_step(start, end, state, normals if root is None else root(normals))

    @abc.abstractmethod
    def _correlated_step(
        self, start: Scalar, end: Scalar, state: State, shocks: Normals
    ) -> Array: ...

    def _correlation_root(self) -> CorrelationRoot | None:
        return correlation_root(self.correlation, self.spot.size) if self.spot.size > 1 else None

    def _asset_moments(self, horizon: Scalar) -> AssetMoments:
        today = jnp.zeros(())
        deviations = deviation_over(self.volatility, today, horizon)
        return AssetMoments(
            deviations, self.correlation, integral(self.dividend_yield, today, horizon)
        )

    def _stated_deviation(self, times: Array) -> Scalar:
        return largest_deviation(self.volatility, times)

    def _growth(self, start: Scalar, end: Scalar) -> Array:
        return integral(self.rate, start, end) - integral(self.dividend_yield, start, end)


class BlackScholes(Diffusion):
    """Geometric Brownian motions, simulated exactly.

        dS[i] / S[i] = (rate - dividend_yield[i]) dt + volatility[i] dW[i]
        dW[i] dW[j] = correlation[i, j] dt

    **Arguments:**

    - `spot`: today's price, or one for each asset.
    - `rate`: the continuously compounded interest rate, a number or a `Curve`.
    - `volatility`: of the log price, a year; one number, one an asset, or a `Curve`.
    - `dividend_yield`: the continuous yield, in the same forms.
    - `correlation`: of the Brownian motions; one number for all pairs, or a matrix.
    - `cash_dividends`: drops of the price at given times, as `CashDividends`.

    >>> BlackScholes(spot=[100, 90], rate=0.05, volatility=[0.2, 0.3], correlation=0.4).assets
    2
    """

    cash_dividends: CashDividends | None

    positive: ClassVar[bool] = True

    def __init__(
        self,
        spot: Numbers,
        rate: Curve | Numbers,
        volatility: Curve | Numbers,
        dividend_yield: Curve | Numbers = 0.0,
        correlation: Numbers = 0.0,
        cash_dividends: CashDividends | None = None,
    ) -> None:
        super().__init__(spot, rate, volatility, dividend_yield, correlation)
        if cash_dividends is not None:
            require_type("cash_dividends", cash_dividends, CashDividends, "a CashDividends")
            require_assets("cash_dividends", cash_dividends.amounts.shape[1:], self.spot.size)
        self.cash_dividends = cash_dividends

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains, "cash_dividends": NON_NEGATIVE}

    @property
    def _unlikely_sizes(self) -> Mapping[str, float]:
        return {**super()._unlikely_sizes, "volatility": UNLIKELY_VOLATILITY}

    def _correlated_step(self, start: Scalar, end: Scalar, state: State, shocks: Normals) -> Array:
        deviation = deviation_over(self.volatility, start, end)
        drift = self._growth(start, end) - deviation**2 / 2
        change = jnp.exp(by_row(drift, state) + by_row(deviation, state) * shocks)
        if (dividends := self.cash_dividends) is None:
            return state * change
        prices = _less(state, dividends.paid_on_leaving(start)) * change
        return _less(prices, dividends.paid(start, end))

    def _normal_step(self, start: Scalar, end: Scalar, prices: Array) -> NormalStep:
        """With a dividend at its end, this holds only for a step of a moment."""
        variance = integral(self.volatility, start, end, power=2).reshape(())
        mean = self._growth(start, end).reshape(()) - variance / 2
        discount = jnp.exp(-integral(self.rate, start, end))
        if (dividends := self.cash_dividends) is None:
            return NormalStep(mean, variance, discount, moves_alike=True)
        mean += _log_share_left(prices, dividends.paid_on_leaving(start))
        mean += _log_share_left(prices * jnp.exp(mean), dividends.paid(start, end))
        return NormalStep(mean, variance, discount, ~dividends.falls_in(start, end))

    def _stated_deviation(self, times: Array) -> Scalar:
        if self.cash_dividends is None:
            return super()._stated_deviation(times)
        return _lower_deviation(self.spot, self.volatility, self.cash_dividends, times)

    def _mandatory_times(self) -> list[Array]:
        # Volatilities that change unevenly within a step would change its correlation.
        return knots(self.volatility) if asset_shape(self.volatility) else []

    @property
    def _is_lognormal(self) -> bool:
        return self._dividend_times is None


def _less(prices: Array, dividends: Array) -> Array:
    return jnp.maximum(prices - by_row(dividends, prices), _LEAST_SHARE_LEFT * prices)


@numpy_unless_traced
def _lower_deviation(
    spot: EitherArray, volatility: Term, dividends: CashDividends, times: EitherArray
) -> Scalar:
    """A cash dividend takes most of a low price, which stretches the lower tail of its log."""
    xp = namespace(spot, volatility, dividends, times)
    paid = matmul((dividends.times <= times[-1]).astype(times.dtype), dividends.amounts)
    low = xp.exp(-_LOWER_TAIL * deviation_over(volatility, times[0], times[-1])) - paid / spot
    return -xp.log(xp.maximum(low, _LEAST_SHARE_LEFT)).min() / _LOWER_TAIL


def _log_share_left(prices: Array, dividend: Array) -> Array:
    return jnp.log1p(-jnp.minimum(dividend.reshape(()) / prices, 1 - _LEAST_SHARE_LEFT))


class Bachelier(Diffusion):
    """Prices with normal shocks, which may go negative. Simulated exactly.

        dS[i] = (rate - dividend_yield[i]) S[i] dt + volatility[i] dW[i]
        dW[i] dW[j] = correlation[i, j] dt

    For a forward or a spread without drift, set `dividend_yield` to the rate.

    **Arguments:**

    - `spot`: today's price, or one for each asset.
    - `rate`: the continuously compounded interest rate, a number or a `Curve`.
    - `volatility`: in units of price; one number, one an asset, or a `Curve`.
    - `dividend_yield`: the continuous yield, in the same forms.
    - `correlation`: of the Brownian motions; one number for all pairs, or a matrix.
    """

    __init__ = Diffusion.__init__

    def _correlated_step(self, start: Scalar, end: Scalar, state: State, shocks: Normals) -> Array:
        growth = self._growth(start, end)
        deviation = deviation_over(self.volatility, start, end) * jnp.sqrt(
            average_decay(-2 * growth)
        )
        return state * by_row(jnp.exp(growth), state) + by_row(deviation, state) * shocks

    def _normal_step(self, start: Scalar, end: Scalar, prices: Array) -> NormalStep:
        growth = self._growth(start, end).reshape(())
        variance = integral(self.volatility, start, end, power=2).reshape(())
        variance *= average_decay(-2 * growth)
        discount = jnp.exp(-integral(self.rate, start, end))
        return NormalStep(prices * jnp.expm1(growth), variance, discount, moves_alike=False)

    def _mandatory_times(self) -> list[Array]:
        return knots(self.rate, self.volatility, self.dividend_yield)

    @property
    def max_step(self) -> float | None:
        return (
            _UNEQUAL_GROWTH_STEP
            if self.spot.size > 1 and asset_shape(self.dividend_yield)
            else None
        )
