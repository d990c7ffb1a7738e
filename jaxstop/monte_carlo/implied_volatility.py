"""Implied volatility by Monte Carlo: a search on the host, on the same draws at every step."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from ..contracts.contract import Book, Contract
from ..defaults.volatility_search import MOST_DOUBLINGS, QUOTE_ROUNDING, VEGA_BUMP, starts_for
from ..models.model import Model
from ..models.volatility import with_volatility
from ..results.books import stacked
from ..results.implied_volatility import BAD_QUOTE, ImpliedVolatility
from ..results.price import Price
from ..results.status import Status
from ..support.arrays import is_traced, to_device
from ..support.checks import enforce, within
from ..support.display import numbers

# A price within this share of its standard error of the quote matches it.
_CLOSE_ENOUGH = 0.1
_VOLATILITY_ROUNDING = 1e-6


def implied_by_search(
    priced: Callable[..., Price], model: Model, book: Book, quotes: Array
) -> ImpliedVolatility:
    if is_traced((model, book, quotes)):
        raise ValueError(
            "By Monte Carlo, implied_volatility loops on the host; call it outside jit, vmap and "
            "grad."
        )
    if isinstance(book, Contract):
        enforce([within("quote", quotes)])
        return _on_paths(priced, model, book, quotes.item())
    pairs = zip(book, quotes.ravel().tolist(), strict=True)
    return stacked([_nan_if_none(priced, model, *pair) for pair in pairs])


class _NoVolatility(ValueError):
    """A quote implies none."""


def _nan_if_none(
    priced: Callable[..., Price], model: Model, contract: Contract, quote: float
) -> ImpliedVolatility:
    """One bad quote must not cost a list its other answers."""
    reason = BAD_QUOTE
    if math.isfinite(quote):
        try:
            return _on_paths(priced, model, contract, quote)
        except _NoVolatility as error:
            reason = str(error).rstrip(".")
    nothing, status = to_device((np.array(np.nan), Status.flagging({reason: np.array(True)})))
    return ImpliedVolatility(nothing, nothing, status)


def _on_paths(
    priced: Callable[..., Price], model: Model, contract: Contract, quote: float
) -> ImpliedVolatility:
    """The root is bracketed between two powers of 2, so every start leads to the same answer."""
    # Imported here, since it would add a fifth of a second to importing the package.
    from scipy.optimize import brentq

    @functools.cache
    def at(volatility: float) -> Price:
        return priced(with_volatility(model, volatility), contract)

    def miss(volatility: float) -> float:
        gap, error = float(at(volatility)) - quote, float(at(volatility).stderr)
        return 0.0 if abs(gap) <= _CLOSE_ENOUGH * error else gap

    start = 2.0 ** round(math.log2(starts_for(model)[0]))
    if not at(start).status.ok:
        raise _NoVolatility(f"No price at a volatility of {start:g}: {at(start).status.message}.")
    volatility = brentq(miss, *_bracket(miss, start, quote), rtol=_VOLATILITY_ROUNDING)
    result = at(volatility)
    above, below = (float(at(volatility * (1 + side * VEGA_BUMP))) for side in (1, -1))
    # The change of the price for a given share of the volatility.
    slope, error = abs(above - below) / (2 * VEGA_BUMP), float(result.stderr)
    if not slope > max(error, QUOTE_ROUNDING * abs(quote)):
        raise _NoVolatility(
            f"The price {quote:g} does not depend on the volatility, so it implies none."
        )
    error = math.hypot(float(result) - quote, error) * volatility / slope
    value, stderr = to_device((np.array(volatility), np.array(error)))
    return ImpliedVolatility(value, stderr, result.status)


def _bracket(miss: Callable[[float], float], start: float, quote: float) -> tuple[float, float]:
    """Two volatilities with the quote between their prices. Most prices rise with volatility, so
    the way that assumes it is tried first."""
    misses = [miss(start)]
    for factor in (2.0, 0.5) if misses[0] < 0 else (0.5, 2.0):
        ladder = (start * factor**rung for rung in range(MOST_DOUBLINGS + 1))
        for near, far in itertools.pairwise(ladder):
            if math.isnan(miss(far)):
                break
            if miss(near) * miss(far) <= 0:
                return min(near, far), max(near, far)
            misses.append(miss(far))
    closest = min(misses, key=abs)
    raise _NoVolatility(
        f"No volatility gives a price of {quote:g}: it is out of the model's reach, "
        f"{numbers(abs(closest))} {'below' if closest > 0 else 'above'} the closest price found."
    )
