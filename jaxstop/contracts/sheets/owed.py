"""Amounts that are set and not yet paid, which an exposure must go on counting."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.rows import row_sum
from ...models.bonds import bond_prices
from ...payoffs.payoff import Prices
from ...support.arrays import namespace
from ...support.host import numpy_unless_traced
from ...support.maths import by_row
from ...support.types import TIME_ROUNDING, EitherArray, Scalar
from ..delivery import Delivery, Record
from ..terms import Terms
from .expressions import Deferred
from .rules import Payment
from .sheet_terms import SheetTerms
from .timeline import Timetable
from .view import RatesAndCredit


class Owed(Delivery):
    """A path's record has a row for each deferred clause and date: the amount that was then set."""

    dates: Float[Array, " dates"]
    paid: Float[Array, "clauses dates"]  # from today
    market: RatesAndCredit
    columns: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(terms: SheetTerms) -> "Owed | None":
        payments = [rule for rule in terms.rules if isinstance(rule, Payment)]
        paid = {x.column: x.amount.paid for x in payments if isinstance(x.amount, Deferred)}
        if not paid:
            return None
        dates, later = _by_date(terms.dates, paid)
        return Owed(dates, later, terms.market, tuple(sorted(paid)))

    @property
    def times(self) -> Float[Array, " times"]:
        return self.paid.ravel()

    def blank(self, paths: int) -> Record:
        return jnp.zeros((self.paid.size, paths))

    def delivered(self, acting: Array, cash_under: Callable[[Terms], Array], terms: Terms) -> Array:
        assert isinstance(terms, SheetTerms)
        weights = terms.unit_weights
        alone = (weights * (np.arange(weights.shape[1]) == x) for x in self.columns)
        return jnp.stack([cash_under(terms.weighted(own)) for own in alone])

    def worth(self, time: Scalar, prices: Prices, record: Record) -> Float[Array, " paths"]:
        is_unpaid = self.times >= time - TIME_ROUNDING * self.times.max()
        return row_sum(by_row(is_unpaid, record) * record * self._worths(time, prices))

    def after(self, time: Scalar, prices: Prices, record: Record, delivered: Array) -> Record:
        is_now = (self.dates == time)[:, None]
        worth_set = (is_now * delivered[:, None]).reshape(record.shape)
        return record + worth_set / self._worths(time, prices)

    def _worths(self, time: Scalar, prices: Prices) -> Record:
        """Of 1 at each time of payment."""
        assert self.market.bonds is not None
        bonds = bond_prices(self.market.bonds, time, self.times, prices)
        return bonds * by_row(self.market.survival(time, self.times), bonds)


@numpy_unless_traced
def _by_date(table: Timetable, paid: Mapping[int, EitherArray]) -> tuple[Array, Array]:
    """Where a clause is not due, nothing is set, and its time of payment is the date's own."""
    xp, rows = namespace(table, paid), []
    for column, times in sorted(paid.items()):
        own = times[table.indices[:, column]] if times.ndim else times
        delay = xp.where(
            table.is_due[:, column, 0], xp.maximum(own - table.own_times[:, column], 0), 0
        )
        rows.append(table.times + delay)
    return xp.asarray(table.times), xp.stack(rows)
