"""What `bounds` returns."""

from collections.abc import Sequence

from jaxtyping import Array

from ..support.display import Rows, to_the_error
from .estimate import Estimate, table_of
from .policy import Policy
from .result import Result, Table
from .status import Status


class Bounds(Result):
    """Estimates of a lower and an upper bound on the price. `bounds` returns one.

    **Attributes:**

    - `lower`: an `Estimate` of the policy's value.
    - `upper`: an `Estimate` of the dual bound. For an `American`, both are on its finest grid, and
      this one adds twice what the grids show that exercise between dates is worth. Where an issuer
      decides, or a cost is minimised, the two change places.
    - `gap`: an `Estimate` of their difference, which is the most that the policy loses.
    - `policy`: the policy that was valued.
    - `status`: why the figures are NaN or in doubt, if they are.
    - `policies`: for a book, in place of `policy`. Every figure has an entry for each contract.
    """

    lower: Estimate
    upper: Estimate
    gap: Estimate
    policy: Policy | None
    status: Status
    policies: Sequence[Policy] | None = None

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """An interval that holds the true price.

        **Arguments:**

        - `confidence`: the least probability with which it does.

        **Returns:** its low and its high end.
        """
        return self.lower.interval(confidence)[0], self.upper.interval(confidence)[1]

    def _table(self) -> Table:
        figures = {"lower": self.lower, "upper": self.upper, "gap": self.gap}
        return table_of(figures, self._contract_axis)

    def _rows(self) -> Rows:
        low, high = (to_the_error(end, self.lower.stderr) for end in self.interval())
        rows = [
            ("lower", self.lower._text()),
            ("upper", self.upper._text()),
            ("gap", self.gap._text()),
            ("95% interval", f"{low} to {high}"),
        ]
        return rows + (self.policy._footer(self.status) if self.policy else self.status.rows())
