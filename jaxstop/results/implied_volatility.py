"""What `implied_volatility` returns."""

from ..support.display import Rows
from .estimate import Estimate
from .status import Status

BAD_QUOTE = "the quote is NaN or infinite"
OUT_OF_REACH = "no volatility gives the quoted price: it is out of the model's reach"
UNDETERMINED = "the quoted price does not depend on the volatility, so it implies none"


class ImpliedVolatility(Estimate):
    """What `implied_volatility` returns. A list has an entry a contract.

    **Attributes:**

    - `value`, `stderr`: the volatility, and what the price's error makes of it.
    - `status`: why an entry is NaN or in doubt, if it is.
    """

    status: Status

    def _rows(self) -> Rows:
        return [("value", self._text()), *self.status.rows()]
