"""The volatility that a quoted price implies."""

import functools
import itertools
import math
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from .contracts.contract import Contract
from .models.model import Model
from .pricing.verbs import price
from .support.arrays import Count, EitherArray, Numbers, as_array, is_traced, to_device
from .support.checks import enforce, within
from .support.display import numbers
from .support.settings import with_usual_promotion
from .support.status import without_warnings
from .valuation.estimate import Estimate
from .valuation.lower import Price

# The root is bracketed between two powers of 2, so every start leads to the same answer. They are
# tried up to this many from the start, which is taken to be at least the next number.
_MOST_DOUBLINGS, _LEAST_START = 14, 2.0**-10
# A price within this share of its standard error of the quote matches it.
_CLOSE_ENOUGH = 0.1
_VOLATILITY_ROUNDING = 1e-6
# Vega is read between volatilities this share to either side.
_VEGA_BUMP = 0.02
# A price that moves by less than this share of itself with the volatility does not depend on it.
_QUOTE_ROUNDING = 1e-4


@with_usual_promotion
def implied_volatility(
    model: Model,
    contract: Contract,
    quote: Numbers,
    *,
    key: PRNGKeyArray,
    paths: Count | None = None,
) -> Estimate:
    """The volatility at which a contract is worth its quote.

    Raises a ValueError if no volatility reaches the quote, or the price does not depend on it.

    **Arguments:**

    - `model`: a model with one number as its `volatility`, which is only where the search starts.
    - `contract`: what is quoted.
    - `quote`: its price.
    - `key`: a JAX random key.
    - `paths`: how many to value on.

    **Returns:** an `Estimate` of the volatility.
    """
    # Imported here, since it would add a fifth of a second to importing the package.
    from scipy.optimize import brentq

    guess, quoted = getattr(model, "volatility", None), as_array("quote", quote, 1)
    if is_traced((model, contract, quoted)):
        raise ValueError(
            "implied_volatility loops on the host; call it outside jit, vmap and grad."
        )
    if not isinstance(guess, float | EitherArray | np.number) or np.ndim(guess):
        raise ValueError("model must have one number as its volatility; otherwise use calibrate.")
    if quoted.size != 1:
        raise ValueError(f"quote must be one number; got shape {quoted.shape}.")
    enforce([within("quote", quoted)])
    target = quoted.item()

    @functools.cache
    def priced(volatility: float) -> Price:
        moved = eqx.tree_at(lambda model: model.volatility, model, as_array("guess", volatility))
        with without_warnings():
            return price(moved, contract, key=key, paths=paths)

    def miss(volatility: float) -> float:
        gap, error = float(priced(volatility)) - target, float(priced(volatility).stderr)
        return 0.0 if abs(gap) <= _CLOSE_ENOUGH * error else gap

    start = 2.0 ** round(math.log2(max(float(guess), _LEAST_START)))
    if not priced(start).status.ok:
        raise ValueError(f"No price at a volatility of {start:g}: {priced(start).status.message}.")
    volatility = brentq(miss, *_bracket(miss, start, target), rtol=_VOLATILITY_ROUNDING)
    result = priced(volatility)
    above, below = (float(priced(volatility * (1 + side * _VEGA_BUMP))) for side in (1, -1))
    # The change of the price for a given share of the volatility.
    slope, error = abs(above - below) / (2 * _VEGA_BUMP), float(result.stderr)
    if not slope > max(error, _QUOTE_ROUNDING * abs(target)):
        raise ValueError(
            f"The price {quote} does not depend on the volatility, so it implies none."
        )
    result.status.warn()
    error = math.hypot(float(result) - target, error) * volatility / slope
    return Estimate(to_device(np.array(volatility)), to_device(np.array(error)))


def _bracket(miss: Callable[[float], float], start: float, quote: float) -> tuple[float, float]:
    """Two volatilities with the quote between their prices. Most prices rise with volatility, so
    the way that assumes it is tried first."""
    misses = [miss(start)]
    for factor in (2.0, 0.5) if misses[0] < 0 else (0.5, 2.0):
        ladder = (start * factor**rung for rung in range(_MOST_DOUBLINGS + 1))
        for near, far in itertools.pairwise(ladder):
            if math.isnan(miss(far)):
                break
            if miss(near) * miss(far) <= 0:
                return min(near, far), max(near, far)
            misses.append(miss(far))
    closest = min(misses, key=abs)
    raise ValueError(
        f"No volatility gives a price of {quote:g}: it is out of the model's reach, "
        f"{numbers(abs(closest))} {'below' if closest > 0 else 'above'} the closest price found."
    )
