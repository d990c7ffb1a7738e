"""Hull and White's Gaussian short rate, with one factor or several."""

from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.rows import row_sum, weighted_row_sum
from ..market.curve import (
    Curve,
    TermStructure,
    as_term,
    as_term_by_column,
    asset_shape,
    integral,
    knots,
    pieces,
    value_after,
)
from ..support.arrays import as_array, namespace
from ..support.checks import NON_NEGATIVE, UNLIKELY_RATE, Domain
from ..support.host import numpy_unless_traced
from ..support.maths import average_decay, by_row, inner, matmul
from ..support.settings import with_usual_promotion
from ..support.types import ANY_RANK, EitherArray, Numbers, Scalar
from .bonds import BOND_PRICES
from .correlation import (
    as_correlation,
    correlation_domain,
    correlation_matrix,
    lower_root,
    normals_behind,
)
from .fitted_to_curve import FittedToCurve
from .model import Normals, State, parallel_shift
from .normal_step import NormalStep
from .price_source import Curves
from .quadrature_rule import nodes_and_weights

_ROUGH_STEPS = 16


class HullWhite(FittedToCurve):
    """A Gaussian short rate r that reproduces today's curve. With two factors it is G2++.

        r = shift(t) + sum of x[i]
        dx[i] = -mean_reversion[i] x[i] dt + volatility[i] dW[i]

    The shift follows from `rate`. The factors and the discount are drawn together, exactly. A
    payoff sees the short rate, and then what each factor but the first adds to the forward rate.

    **Arguments:**

    - `rate`: today's instantaneous forward rates, a number or a `Curve`.
    - `mean_reversion`: the speed of reversion a year, or one for each factor. It may be 0.
    - `volatility`: in units of rate, so that 0.01 is 100 basis points a year. A number, one for
      each factor, or a `Curve` with a column a factor if they differ.
    - `correlation`: of the Brownian motions; one number for all pairs, or a matrix.
    - `projection`: the instantaneous forward rates that a swap's floating leg is forecast on, a
      number or a `Curve`; by default `rate`. Their difference from `rate` stays as it is today.

    >>> HullWhite(0.04, mean_reversion=[0.03, 0.7], volatility=0.01, correlation=-0.8).assets
    2
    """

    rate: TermStructure
    mean_reversion: Float[Array, "..."]
    volatility: TermStructure
    correlation: Float[Array, "..."] = eqx.field(default=0.0)
    projection: TermStructure | None = None

    vectorized: ClassVar[bool] = True
    _unlikely_sizes: ClassVar = {"volatility": 0.2, "projection": UNLIKELY_RATE}
    _correlation_field = "correlation"
    _joins_exactly = True

    def __init__(
        self,
        rate: Curve | Numbers,
        mean_reversion: Numbers,
        volatility: Curve | Numbers,
        correlation: Numbers = 0.0,
        *,
        projection: Curve | Numbers | None = None,
    ) -> None:
        self.rate = as_term("rate", rate)
        self.mean_reversion = as_array("mean_reversion", mean_reversion, 1)
        self.volatility = as_term_by_column("volatility", volatility)
        sizes = {*self.mean_reversion.shape, *asset_shape(self.volatility)}
        if len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                "mean_reversion and volatility must each be a number, or have one entry a factor; "
                f"got shapes {self.mean_reversion.shape} and {asset_shape(self.volatility)}."
            )
        self.correlation = as_correlation(correlation, self.assets, "the factors")
        self.projection = None if projection is None else as_term("projection", projection)
        self._elapsed = None

    @property
    def domains(self) -> Mapping[str, Domain]:
        correlation = correlation_domain(self.correlation, self.assets)
        return {"volatility": NON_NEGATIVE, "correlation": correlation}

    @property
    def assets(self) -> int:
        return max((1, *self.mean_reversion.shape, *asset_shape(self.volatility)))

    @property
    def bond_inputs(self) -> int:
        return self.assets

    @property
    def factors(self) -> int:
        """One more normal settles the discount."""
        return self.assets + 1

    def initial_state(self) -> Float[Array, " size"]:
        return jnp.append(value_after(self.rate, jnp.zeros(())), jnp.zeros(self.assets - 1))

    @with_usual_promotion
    def step(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        covariance = self._covariance(start, end)
        mean = self._forward_mean(start, end, state) + by_row(covariance[:-1, -1], state)
        root, normals = lower_root(covariance), jnp.asarray(normals)
        excess = mean + jnp.stack([weighted_row_sum(row, normals) for row in root[:-1]])
        return jnp.concatenate([value_after(self.rate, end) + row_sum(excess)[None], excess[1:]])

    @with_usual_promotion
    def discount(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        """The bond's price times a log-normal of mean 1, correlated with the factors' step."""
        covariance = self._covariance(start, end)
        shock = weighted_row_sum(lower_root(covariance)[-1], jnp.asarray(normals))
        return self._bonds(start, end[None], state)[0] * jnp.exp(-shock - covariance[-1, -1] / 2)

    @with_usual_promotion
    def bond_prices(
        self, time: Numbers, maturities: Numbers, short_rate: Numbers
    ) -> Float[Array, "maturities *paths"]:
        """The prices of zero-coupon bonds.

        **Arguments:**

        - `time`: when they are priced, in years.
        - `maturities`: when each pays 1.
        - `short_rate`: the short rate at `time`, of any shape. With several factors it is all
          that a payoff sees, along the first axis.

        **Returns:** a row for each maturity, in the shape of one short rate.
        """
        time, maturities = as_array("time", time), as_array("maturities", maturities, 1)
        state = as_array("short_rate", short_rate, ANY_RANK)
        if self.assets > 1 and state.shape[:1] != (self.assets,):
            raise ValueError(
                f"short_rate must have a row for each of the {self.assets} factors, as a payoff's "
                f"x does; got shape {state.shape}."
            )
        state = state[None] if self.assets == 1 else state
        with jax.named_scope(BOND_PRICES):
            return self._bonds(time, jnp.atleast_1d(maturities), state)

    def _normal_step(self, start: Scalar, end: Scalar, prices: Array) -> NormalStep:
        state = prices[None]
        mean = value_after(self.rate, end) + self._forward_mean(start, end, state)[0] - prices
        variance = self._covariance(start, end)[0, 0]
        discount = self._bonds(start, end[None], state)
        return NormalStep(mean, variance, discount[0], moves_alike=False)

    def _driver_loadings(self, start: Scalar, end: Scalar, left: Array) -> Array:
        with_first = correlation_matrix(self.correlation, self.assets)[0]
        shocks = value_after(self.volatility, (start + end) / 2) * with_first
        responses = matmul(_responses(self._speeds, left), shocks)
        return normals_behind(responses, lower_root(self._covariance(start, end)))

    def _jump_times(self) -> list[Array]:
        """The short rate jumps with the forward rate."""
        return [*super()._jump_times(), *knots(self.rate)]

    def _vega_and_rho(self, gradient: Self) -> tuple[Array | None, Array | None]:
        """Rho moves both curves, so it keeps their basis."""
        vega, rho = super()._vega_and_rho(gradient)
        to_projection = parallel_shift(gradient, "projection")
        return vega, rho if rho is None or to_projection is None else rho + to_projection

    def _discount_deviation(self, maturity: Scalar) -> Scalar:
        return _discount_deviation(self.mean_reversion, self.volatility, self.correlation, maturity)

    @property
    def _curves(self) -> Curves:
        return Curves(self.rate, self.projection)

    @property
    def _state_size(self) -> int:
        return self.assets

    def _bonds(self, time: Scalar, maturities: Array, state: State) -> Array:
        durations = _durations(self._speeds, maturities - time)
        convexity = jnp.sum(durations[..., None] * self._accrued(time) * durations[:, None], (1, 2))
        level = integral(self.rate, time, maturities) + convexity / 2
        return _affine_bonds(level, durations, self._excess(time, state))

    def _excess(self, time: Scalar, state: State) -> Array:
        """Each factor's part of the short rate less today's forward rate."""
        first = state[:1] - value_after(self.rate, time) - state[1:].sum(0)
        return jnp.concatenate([first, state[1:]])

    def _forward_mean(self, start: Scalar, end: Scalar, state: State) -> Array:
        """The mean of `_excess` at `end`, under the measure that the discount weights."""
        drift = jnp.sum(self._accrued(start) * _durations(self._speeds, end - start), 1)
        decay = jnp.exp(-self._speeds * (end - start))
        return by_row(decay, state) * (self._excess(start, state) + by_row(drift, state))

    @property
    def _speeds(self) -> Float[Array, " assets"]:
        return self.mean_reversion * jnp.ones(self.assets)

    def _accrued(self, time: Scalar) -> Float[Array, "assets assets"]:
        """The factors' covariance at a time."""
        return self._covariance(self._time_of_fit, time)[:-1, :-1]

    def _covariance(self, start: Scalar, end: Scalar) -> Float[Array, "factors factors"]:
        """Over a step: that of each factor and, last, of the short rate's integral."""
        return _covariance(self._speeds, self.volatility, self.correlation, start, end)


@jax.custom_jvp
def _affine_bonds(
    levels: Float[Array, " maturities"], durations: Float[Array, "maturities assets"], excess: Array
) -> Float[Array, "maturities *paths"]:
    exponents = sum(by_row(own, excess) * row for own, row in zip(durations.T, excess, strict=True))
    return jnp.exp(-by_row(levels, excess) - exponents)


@_affine_bonds.defjvp
@with_usual_promotion
def _bonds_tangent(primals: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """As matrix products, whose transposes are many times as quick as sums over the paths."""
    (_, durations, excess), (of_levels, of_durations, of_excess) = primals, changes
    bonds, with_ones = _affine_bonds(*primals), jnp.concatenate([jnp.ones_like(excess[:1]), excess])
    of_terms = jnp.concatenate([of_levels[:, None], of_durations], 1)
    return bonds, -bonds * (matmul(of_terms, with_ones) + matmul(durations, of_excess))


def _durations(speeds: Array, lengths: Array) -> Float[Array, "*lengths assets"]:
    """How much of a factor accrues over each length of time."""
    return lengths[..., None] * average_decay(speeds * lengths[..., None])


@numpy_unless_traced
def _discount_deviation(
    speeds: EitherArray, term: TermStructure, correlation: EitherArray, maturity: EitherArray
) -> Scalar:
    """Roughly, by the midpoint rule."""
    xp = namespace(speeds, term, correlation, maturity)
    edges = maturity * np.linspace(0, 1, _ROUGH_STEPS + 1, dtype=maturity.dtype)
    low, high, volatility = pieces(term, edges[:-1], edges[1:])
    left = (maturity - (edges[:-1] + edges[1:]) / 2)[:, None]
    exponents = xp.where(speeds * left == 0, 1e-9, speeds * left)
    deviations = xp.sqrt(matmul(high - low, volatility**2)).reshape(_ROUGH_STEPS, -1)
    shocks = deviations * left * -xp.expm1(-exponents) / exponents
    matrix = xp.where(np.eye(shocks.shape[1], dtype=bool), 1, correlation)
    return xp.asarray(xp.sqrt(abs(xp.sum(matmul(shocks, matrix) * shocks))))


# Under jit, so that its many uses share one trace.
@jax.jit
def _covariance(
    speeds: Array, term: TermStructure, correlation: Array, start: Scalar, end: Scalar
) -> Array:
    low, high, volatility = pieces(term, start, end)
    nodes, weights = nodes_and_weights(high - low)
    left, is_own = (end - high)[:, None] + nodes, np.eye(len(speeds), dtype=bool)
    responses = _responses(speeds, left) * volatility.reshape(len(left), 1, -1)
    correlated = matmul(responses, jnp.where(is_own, 1, correlation)) * weights[..., None]
    return inner(correlated.reshape(len(responses), -1), responses.reshape(len(responses), -1))


def _responses(speeds: Array, left: Array) -> Float[Array, "factors *left assets"]:
    """What a shock to each factor, with this much time left, adds to each and to the integral."""
    is_own = np.eye(len(speeds), dtype=bool).reshape(len(speeds), *(1,) * left.ndim, -1)
    to_factors = jnp.where(is_own, jnp.exp(-speeds * left[..., None]), 0)
    return jnp.append(to_factors, _durations(speeds, left)[None], 0)
