"""What `calibrate` returns."""

import equinox as eqx

from ..models.model import Model
from ..support.display import Rows, describe
from .estimate import Estimate, table_of
from .result import Result, Table
from .status import Status


class Calibration(Result):
    """The outcome of `calibrate`.

    **Attributes:**

    - `model`: the best model found.
    - `residuals`: an `Estimate` of its prices, or their volatilities, less the quotes.
    - `converged`: whether no small change of the parameters would bring the prices measurably
      closer. With more quotes than parameters, residuals may remain.
    - `steps`: how many the optimiser took, from all its starts.
    - `message`: why it stopped.
    - `status`: that of the prices under the best model, which says if any is in doubt.
    """

    model: Model
    residuals: Estimate
    converged: bool = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    message: str = eqx.field(static=True)
    status: Status

    def _table(self) -> Table:
        return table_of({"residual": self.residuals}, self._contract_axis)

    def _rows(self) -> Rows:
        return [
            ("model", describe(self.model)),
            ("residuals", self.residuals._text()),
            ("converged", f"{self.converged}, after {self.steps} steps"),
            ("message", self.message),
        ]
