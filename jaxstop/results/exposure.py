"""What `exposure` returns."""

from jaxtyping import Array, Float

from ..support.display import Rows, Summary, numbers
from .estimate import Estimate
from .status import Status


class Exposure(Summary):
    """What `exposure` returns. Each figure is an `Estimate` with an entry a time.

    **Attributes:**

    - `times`: in years from today.
    - `expected_positive`: the mean of the book's value where it is positive, discounted to today.
    - `expected_negative`: likewise where it is negative, so at most 0. The two add up to today's
      worth of all that is still to be paid.
    - `potential`: the `quantile` of the book's positive value, in money of its time.
    - `quantile`: the share of paths on which that is not passed.
    - `status`: why the figures are NaN or in doubt, if they are.
    """

    times: Float[Array, "..."]
    expected_positive: Estimate
    expected_negative: Estimate
    potential: Estimate
    quantile: Float[Array, "..."]
    status: Status

    def _rows(self) -> Rows:
        return [
            ("times", numbers(self.times)),
            ("expected positive", self.expected_positive._text()),
            ("expected negative", self.expected_negative._text()),
            (f"potential, at {numbers(self.quantile)}", self.potential._text()),
            *self.status.rows(),
        ]
