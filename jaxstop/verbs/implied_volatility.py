"""Find the volatility that a quoted price implies."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ..backend.given_device import on_given_device
from ..contracts.contract import Contract
from ..defaults.volatility_search import MOST_DOUBLINGS, QUOTE_ROUNDING, VEGA_BUMP, starts_for
from ..lattice.books import for_each, for_one
from ..lattice.engine import method_without_key
from ..lattice.implied_volatility import Inversion
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..results.books import stacked
from ..results.implied_volatility import BAD_QUOTE, ImpliedVolatility
from ..results.price import Price
from ..results.status import Status, without_warnings
from ..support.arrays import all_to_device, as_array, is_traced
from ..support.checks import enforce, within
from ..support.display import numbers
from ..support.settings import with_usual_promotion
from ..support.types import Count, EitherArray, Numbers
from .arguments import as_book, in_order_of
from .closures import warn_of_closures
from .price import price

# A price within this share of its standard error of the quote matches it.
_CLOSE_ENOUGH = 0.1
_VOLATILITY_ROUNDING = 1e-6


@with_usual_promotion
@on_given_device
def implied_volatility(
    model: Model,
    contract: Contract | Iterable[Contract],
    quote: Numbers,
    *,
    key: PRNGKeyArray | None = None,
    paths: Count | None = None,
    method: Quadrature | None = None,
) -> ImpliedVolatility:
    """The volatility at which a contract is worth its quote.

    Without a key it is found by quadrature, and composes with `jit`, `vmap` and `grad`. A quote
    that no volatility reaches, or that does not determine one, gives NaN and a `status`.
    With a key it is found by Monte Carlo, on the host. Such a quote then raises a ValueError,
    unless it is one of a list.

    **Arguments:**

    - `model`: a model with one number as its `volatility`, which is only where the search starts.
    - `contract`: what is quoted, or a list of them.
    - `quote`: its price, or one for each.
    - `key`: a JAX random key.
    - `paths`: with a key, how many to value on.
    - `method`: a `Quadrature`, to set its size.

    **Returns:** an `ImpliedVolatility`, which is an `Estimate` with a `status`.
    """
    guess, book = getattr(model, "volatility", None), as_book(contract)
    if not isinstance(guess, float | EitherArray | np.number) or np.ndim(guess):
        raise ValueError("model must have one number as its volatility; otherwise use calibrate.")
    contracts = [book] if isinstance(book, Contract) else book
    quotes, count = as_array("quote", in_order_of(contract, quote), 1), len(contracts)
    if quotes.size != count:
        wanted = (
            f"have an entry for each of the {count} contracts" if count > 1 else "be one number"
        )
        raise ValueError(f"quote must {wanted}; got shape {quotes.shape}.")
    if key is not None:
        if is_traced((model, book, quotes)):
            raise ValueError(
                "With a key, implied_volatility loops on the host; call it outside jit, vmap and "
                "grad."
            )
        priced = functools.partial(price, key=key, method=method, paths=paths)
        if isinstance(book, Contract):
            enforce([within("quote", quotes)])
            result = _on_paths(priced, model, book, quotes.item())
        else:
            pairs = zip(book, quotes.ravel().tolist(), strict=True)
            result = stacked([_nan_if_none(priced, model, *pair) for pair in pairs])
    else:
        inversion = Inversion(method_without_key(method, paths=paths))
        if isinstance(book, Contract):
            result = for_one(inversion, model, book, quotes.reshape(()))
        else:
            result = for_each(inversion, model, book, quotes.reshape(count))
    warn_of_closures(contracts, model, ["volatility"])
    result.status.warn()
    return result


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
    nothing, status = all_to_device((np.array(np.nan), Status.flagging({reason: np.array(True)})))
    return ImpliedVolatility(nothing, nothing, status)


def _on_paths(
    priced: Callable[..., Price], model: Model, contract: Contract, quote: float
) -> ImpliedVolatility:
    """The root is bracketed between two powers of 2, so every start leads to the same answer."""
    # Imported here, since it would add a fifth of a second to importing the package.
    from scipy.optimize import brentq

    @functools.cache
    def at(volatility: float) -> Price:
        moved = eqx.tree_at(lambda model: model.volatility, model, as_array("guess", volatility))
        with without_warnings():
            return priced(moved, contract)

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
    value, stderr = all_to_device((np.array(volatility), np.array(error)))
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
