"""What `greeks` returns."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree

from ..support.display import Rows
from ..support.host import entries_of
from .by_name import ByName
from .estimate import Estimate, table_of
from .policy import Policy
from .result import Result, Table
from .status import Status


class Greeks(Result):
    """The price and its derivatives, each an `Estimate`. `greeks` returns one.

    For a book each figure has an entry for each contract, and `policy` is None. Under a `Hybrid`
    they come by name: `delta["SPX"]`, `gamma["SPX"]`, `gamma["SPX", "USDEUR"]`, `vega["SPX"]` and
    `rho["USD"]`. Each of those four lists its parts as `names`.

    **Attributes:**

    - `price`: as `price` gives it, and by Monte Carlo on the same paths as the Greeks.
    - `delta`, `gamma`: per unit of price; a vector and a matrix if the spot is a vector.
    - `vega`, `rho`: per unit, shifting a curve in parallel. None if the model has no `volatility`
      or no `rate`.
    - `theta`: per year of time passing.
    - `sensitivities`: shaped like the model, with an `Estimate` in place of each parameter.
    - `policy`: the policy that was valued.
    - `status`: why the figures are NaN or in doubt, if they are.
    - `total`: for a book, the `Greeks` of the sum of the prices times the positions.
    - `policies`: for a book, each contract's policy, as in a `Price`.
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate | None
    rho: Estimate | None
    theta: Estimate
    sensitivities: PyTree
    policy: Policy | None
    status: Status
    total: "Greeks | None" = None
    policies: Sequence[Policy] | None = None

    def _table(self) -> Table:
        """Each entry of a vector or a matrix is a figure of its own, such as "delta SPX"."""
        figures = {}
        for name, figure in self._figures.items():
            for place in np.ndindex(figure.value.shape[self.price.value.ndim :]):
                parts = [figure.names[x] if isinstance(figure, ByName) else str(x) for x in place]
                if list(place) == sorted(place):  # Gamma is symmetric.
                    entry = entries_of(Estimate(figure.value, figure.stderr), (..., *place))
                    figures[" ".join([name, *parts])] = entry
        return table_of(figures, self._contract_axis)

    @property
    def _figures(self) -> dict[str, Estimate]:
        names = ("price", "delta", "gamma", "vega", "rho", "theta")
        return {name: x for name in names if (x := getattr(self, name)) is not None}

    def _rows(self) -> Rows:
        rows = [(name, figure._text()) for name, figure in self._figures.items()]
        return rows + (self.policy._footer(self.status) if self.policy else self.status.rows())
