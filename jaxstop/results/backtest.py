"""What `backtest` returns."""

from jaxtyping import Array, Bool, Float

from ..support.display import Rows, numbers
from .result import Result, Table, time_axis
from .status import Status


class Backtest(Result):
    """What a policy did on each of some paths. The arrays have a row a path, and a column a time.

    **Attributes:**

    - `times`: those at which the contract pays, decides or watches the prices.
    - `exercised`: whether anything was done but going on: an exercise, a call or a trade.
    - `actions`: what was done, numbered as by `Policy.action`.
    - `cash_flows`: what the holder was paid, in money of that time. An amount that is paid later
      than it is set counts when it is set, at what it is then worth.
    - `discounted_cash_flows`: the same, discounted to today along the path.
    - `is_live`: whether the contract goes on after that time.
    - `status`: why the figures are NaN, if they are.
    """

    times: Float[Array, "..."]
    exercised: Bool[Array, "..."]
    actions: Float[Array, "..."]
    cash_flows: Float[Array, "..."]
    discounted_cash_flows: Float[Array, "..."]
    is_live: Bool[Array, "..."]
    status: Status

    def _table(self) -> Table:
        names = "exercised", "actions", "cash_flows", "discounted_cash_flows", "is_live"
        return Table({x: getattr(self, x) for x in names}, {"path": None, **time_axis(self.times)})

    def _rows(self) -> Rows:
        return [
            ("paths", str(self.cash_flows.shape[-2])),
            ("times", numbers(self.times)),
            ("share that is exercised", numbers(self.exercised.mean(-2))),
            ("mean discounted cash", numbers(self.discounted_cash_flows.sum(-1).mean(-1))),
            *self.status.rows(),
        ]
