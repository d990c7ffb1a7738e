"""One exercise, at maturity."""

from typing import ClassVar

from jaxtyping import Array, Float

from ..models.model import PriceSource
from ..payoffs.function_payoff import PayoffLike, as_payoff
from ..payoffs.payoff import Payoff
from ..support.arrays import as_array
from ..support.checks import NON_NEGATIVE
from ..support.types import Numbers
from .contract import Contract, as_dates
from .terms import SingleExercise, Terms


class European(Contract):
    """The right to take a payoff at maturity.

    **Arguments:**

    - `payoff`: a built-in such as `Put`, or a function `(t, x) -> amount` of one path's prices.
    - `maturity`: the time of exercise, in years from today.
    """

    payoff: Payoff
    maturity: Float[Array, "..."]

    domains: ClassVar = {"maturity": NON_NEGATIVE}

    def __init__(self, payoff: PayoffLike, maturity: Numbers) -> None:
        self.payoff = as_payoff(payoff)
        self.maturity = as_array("maturity", maturity)
        if self.payoff.reads_every_date:
            raise ValueError(
                f"A European has one date, so its {type(self.payoff).__name__} would see only the "
                "last price. Price a Bermudan on the fixing dates, and read the result's european."
            )

    def schedule(self, model: PriceSource) -> Float[Array, " dates"]:
        return as_dates(self.maturity)

    def terms(self, model: PriceSource) -> Terms:
        return SingleExercise(self.payoff)
