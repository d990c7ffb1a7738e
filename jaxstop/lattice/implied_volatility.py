"""Implied volatility by quadrature: a search that compiles, so a whole chain runs side by side."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..backend.compilation import compiled
from ..contracts.contract import Contract
from ..defaults.volatility_search import (
    MOST_DOUBLINGS,
    MOST_HALVINGS,
    QUOTE_ROUNDING,
    VEGA_BUMP,
    starts_for,
)
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..models.volatility import with_volatility
from ..results.implied_volatility import BAD_QUOTE, OUT_OF_REACH, UNDETERMINED, ImpliedVolatility
from ..results.status import Status
from ..support.arrays import stop_gradient
from ..support.maths import safe_divide
from ..support.types import Scalar
from .price import price_alone, value_alone

# The search ends on a step under this share of the volatility, or after this many.
_LEAST_STEP, _MOST_STEPS = 1e-4, 48
# Two prices that differ by less than this share of themselves show no slope.
_PRICE_ROUNDING = 4e-6


@compiled
def implied_on_lattice(
    method: Quadrature, model: Model, contract: Contract, least_steps: int, quote: Scalar
) -> ImpliedVolatility:
    # Under jit, so that the search and the bumps share one trace.
    @jax.jit
    def fixed_price(volatility: Scalar) -> Scalar:
        moved = with_volatility(model, volatility)
        return value_alone(method, *stop_gradient((moved, contract)), least_steps)

    found = _from_each(fixed_price, lax.stop_gradient(quote), starts_for(stop_gradient(model)))
    result = price_alone(method, with_volatility(model, found), contract, least_steps)
    bumped = lax.map(fixed_price, found * (1 + VEGA_BUMP * jnp.array([-1.0, 1.0])))
    # The change of the price for a given share of the volatility, on each side.
    slopes = (bumped - lax.stop_gradient(result.value)) / VEGA_BUMP * jnp.array([-1.0, 1.0])
    miss, inverse_vega = result.value - quote, safe_divide(found, slopes.mean())
    blur = jnp.maximum(result.stderr, QUOTE_ROUNDING * abs(quote))
    flags = {
        BAD_QUOTE: ~jnp.isfinite(quote),
        OUT_OF_REACH: ~(abs(miss) <= blur + _LEAST_STEP * abs(slopes).max()),
        UNDETERMINED: ~(abs(slopes).min() > blur),
    }
    status = result.status | Status.flagging(flags)
    # A search that fails ends on a wild volatility, about which doubts would only mislead.
    status = status.doubting_only_if_ok()
    # One more of Newton's steps, whose derivative is that of the implicit function. A failure
    # has none, or its NaN would reach the parameters that it shares with the other quotes.
    step = jnp.where(status.ok, miss, 0) * jnp.where(status.ok, inverse_vega, 0)
    figures = found - step, abs(inverse_vega) * result.stderr
    value, stderr = (jnp.where(status.ok, figure, jnp.nan) for figure in figures)
    return ImpliedVolatility(value, stderr, status)


def _from_each(price_at: Callable[[Scalar], Scalar], quote: Scalar, starts: Array) -> Scalar:
    """Under a barrier the price rises and then falls, and one start may lead the wrong way."""

    def attempt(carry: tuple[Array, Scalar, Array]) -> tuple[Array, Scalar, Array]:
        search = _search(price_at, quote, starts[carry[0]])
        is_close = abs(search.last_price - quote) <= QUOTE_ROUNDING * abs(quote)
        is_found = is_close | ~jnp.isnan(search.across) | ~jnp.isfinite(quote)
        return carry[0] + 1, search.last, is_found

    first = jnp.int32(0), starts[0], jnp.array(False)
    return lax.while_loop(lambda carry: ~carry[2] & (carry[0] < len(starts)), attempt, first)[1]


class _Search(NamedTuple):
    trial: Scalar  # the volatility to price next
    last: Scalar  # the last that had a price
    last_price: Scalar
    across: Scalar  # the last whose price was on the other side of the quote, or NaN
    steps: Int[Array, ""]
    is_over: Bool[Array, ""]


def _search(price_at: Callable[[Scalar], Scalar], quote: Scalar, start: Scalar) -> _Search:
    """The secant method, which bisects if it would leave a bracket that it has found."""
    limits = start / 2**MOST_HALVINGS, start * 2**MOST_DOUBLINGS

    def step(search: _Search) -> _Search:
        trial, price = search.trial, price_at(search.trial)
        miss, change = price - quote, price - search.last_price
        across = jnp.where(miss * (search.last_price - quote) < 0, search.last, search.across)
        has_slope = abs(change) > _PRICE_ROUNDING * abs(price)
        secant = trial - miss * (trial - search.last) / change
        # Without a slope to follow, take the price to rise with the volatility.
        outward = jnp.where(has_slope, secant, jnp.where(miss < 0, jnp.inf, 0))
        outward = jnp.clip(jnp.clip(outward, trial / 2, trial * 2), *limits)
        is_inside = has_slope & ((secant - trial) * (secant - across) <= 0)
        inward = jnp.where(is_inside, secant, (trial + across) / 2)
        following = jnp.where(jnp.isnan(across), outward, inward)
        has_price = jnp.isfinite(miss)
        is_over = ~has_price | (miss == 0) | (abs(following - trial) <= _LEAST_STEP * trial)
        last = jnp.where(has_price, trial, search.last)
        last_price = jnp.where(has_price, price, search.last_price)
        return _Search(following, last, last_price, across, search.steps + 1, is_over)

    nothing = jnp.full((), jnp.nan, start.dtype)
    first = _Search(start, start, nothing, nothing, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda s: ~s.is_over & (s.steps < _MOST_STEPS), step, first)
