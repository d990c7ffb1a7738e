"""One exercise, on any of a list of dates."""

from typing import Any

from jaxtyping import Array, Float

from ..support.arrays import Numbers
from .contract import Dated, as_dates
from .payoffs import Payoff, as_payoff


class Bermudan(Dated):
    """The right to take `payoff` once, on one of `dates`, or to let it lapse.

    `dates` are years from today; exercise today is allowed only if 0 is among them.
    """

    payoff: Payoff
    dates: Float[Array, "..."]

    def __init__(self, payoff: Any, dates: Numbers) -> None:
        self.payoff = as_payoff(payoff)
        self.dates = as_dates(dates)

    def _payoff_under(self, model: Any) -> Payoff:
        return self.payoff
