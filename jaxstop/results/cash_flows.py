"""What `cash_flows` returns."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.display import Rows, numbers
from ..support.host import entries_of
from .estimate import Estimate, table_of
from .result import Result, Table, time_axis
from .status import Status


class CashFlows(Result):
    """What each clause of a term sheet is expected to pay at each time, discounted to today.

    **Attributes:**

    - `clauses`: the names of those that can pay, such as "clause 1 (Pay)".
    - `times`: those at which the contract pays, decides or watches the prices.
    - `expected`: an `Estimate` with a row for each clause and a column for each time.
    - `by_clause`: an `Estimate` of each row's total. Together they make the price.
    - `status`: why the figures are NaN or in doubt, if they are.
    """

    clauses: tuple[str, ...] = eqx.field(static=True)
    times: Float[Array, "..."]
    expected: Estimate
    by_clause: Estimate
    status: Status

    def _table(self) -> Table:
        rows = enumerate(self.clauses)
        figures = {name: entries_of(self.expected, np.s_[..., row, :]) for row, name in rows}
        return table_of(figures, time_axis(self.times))

    def _rows(self) -> Rows:
        values, errors = self.by_clause.value.T, self.by_clause.stderr.T
        totals = (Estimate(*pair)._text() for pair in zip(values, errors, strict=True))
        rows = zip(self.clauses, totals, strict=True)
        return [*rows, ("times", numbers(self.times)), *self.status.rows()]


def with_totals(flows: Float[Array, "times clauses"]) -> Float[Array, "times_and_total clauses"]:
    """A total is found beside its terms, since its error is not the sum of theirs."""
    return jnp.concatenate([flows, flows.sum(0, keepdims=True)])
