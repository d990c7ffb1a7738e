"""What `implied_volatility` returns."""

from ..support.display import Rows
from .estimate import Estimate
from .status import Status

BAD_QUOTE = "the quote is NaN or infinite"
OUT_OF_REACH = "no volatility gives the quoted price: it is out of the model's reach"
UNDETERMINED = "the quoted price does not depend on the volatility, so it implies none"


class ImpliedVolatility(Estimate):
    """What `implied_volatility` returns. For a list it has an entry for each contract.

    **Attributes:**

    - `value`, `stderr`: the volatility, and its error, which follows from that of the price.
    - `status`: why an entry is NaN or in doubt, if it is.
    """

    status: Status

    def _rows(self) -> Rows:
        return [("value", self._text()), *self.status.rows()]
