"""Term sheets that only pay cash and multiples of the prices, as bonds and forwards do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.compilation import compiled
from ...backend.linearity import is_affine
from ...backend.loops import padded_length
from ...backend.staging import Staged
from ...models.price_source import PriceSource
from ...support.arrays import is_traced, to_host
from ...support.host import resized
from .clauses import Pay
from .expressions import Scope
from .term_sheet import TermSheet
from .view import RatesAndCredit


class LinearPayments(NamedTuple):
    """What one clause pays."""

    times: Float[np.ndarray, " times"]  # from today
    cash: Float[Array, " times"]
    shares: Float[Array, "times assets"] | None  # of each price, unless it reads none


def linear_payments(sheet: TermSheet, model: PriceSource) -> list[LinearPayments] | None:
    """None unless the sheet is of that kind. A default would end it, so none is then."""
    entries, table = sheet._entries, sheet._timeline(model).every_time
    pays_at_once = all(isinstance(x.clause, Pay) and x.clause.paid is None for x in entries)
    if not pays_at_once or model._default is not None or is_traced(table):
        return None
    scope, table = Scope(model.assets, {}, RatesAndCredit.of(model, sheet._naming)), to_host(table)
    payments = []
    for column, entry in enumerate(entries):
        expression = entry.expressions["amount"]
        function = scope.trace(expression).function
        inputs = function.operations.jaxpr.invars
        if not is_affine(function.operations.jaxpr, [x is inputs[-1] for x in inputs]):
            return None
        if len(due := np.flatnonzero(table.is_due[:, column, 0])):
            times = table.times[due]
            arguments = table.own_times[due, column], table.indices[due, column], times
            padded = resized(arguments, padded_length(len(due)))
            cash, shares = resized(_terms(function, padded, model.assets), len(due))
            reads_prices = _is_read(function)
            payments.append(LinearPayments(times, cash, shares if reads_prices else None))
    return payments


def _is_read(function: Staged) -> bool:
    jaxpr = function.operations.jaxpr
    return any(x is jaxpr.invars[-1] for equation in jaxpr.eqns for x in equation.invars)


@compiled
def _terms(function: Staged, by_time: tuple[Array, ...], assets: int) -> tuple[Array, Array]:
    """The function's value at prices of 0, and its slopes in them."""

    def amount(prices: Array, *times: Array) -> Array:
        return jnp.asarray(function(*times, prices), prices.dtype)

    return jax.vmap(lambda *times: jax.value_and_grad(amount)(jnp.zeros(assets), *times))(*by_time)
