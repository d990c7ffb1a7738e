"""Find the volatility that a quoted price implies."""

import dataclasses
from collections.abc import Iterable

from jaxtyping import PRNGKeyArray

from ..backend.given_device import on_given_device
from ..contracts.contract import Contract
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..models.volatility import own_volatility
from ..results.implied_volatility import ImpliedVolatility
from ..support.arrays import as_array
from ..support.settings import with_usual_promotion
from ..support.types import Count, Numbers
from .arguments import as_book, in_order_of, labelling
from .closures import warn_of_closures
from .engine import engine_for


@labelling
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

    On the lattice the search composes with `jit`, `vmap` and `grad`. A quote that no volatility
    reaches, or that does not determine one, gives NaN and a `status`. By Monte Carlo the search
    runs on the host, and such a quote raises a ValueError unless it is one of a list.

    **Arguments:**

    - `model`: a model with one number as its `volatility`, which is only where the search starts.
    - `contract`: what is quoted, or a list of them.
    - `quote`: its price, or one for each.
    - `key`: a JAX random key, to price by Monte Carlo. Leave it out to use the lattice.
    - `paths`: how many paths Monte Carlo values on.
    - `method`: a `Quadrature`, to set its size.

    **Returns:** an `ImpliedVolatility`, which is an `Estimate` with a `status`.
    """
    own_volatility(model, "for it to be implied; otherwise use calibrate")
    book = as_book(contract)
    contracts = [book] if isinstance(book, Contract) else book
    quotes, count = as_array("quote", in_order_of(contract, quote), 1), len(contracts)
    if quotes.size != count:
        wanted = (
            f"have an entry for each of the {count} contracts" if count > 1 else "be one number"
        )
        raise ValueError(f"quote must {wanted}; got shape {quotes.shape}.")
    result = engine_for(key, method, paths=paths).implied_volatility(model, book, quotes)
    warn_of_closures(contracts, model, getattr(model, "volatility", None))
    result.status.warn()
    return dataclasses.replace(result, _is_beside_cash_dividends=model._dividend_times is not None)
