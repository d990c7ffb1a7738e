"""An interest-rate swap that is already agreed."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from ..models.model import UNLIKELY_RATE, PriceSource
from ..support.arrays import as_array
from ..support.checks import NON_NEGATIVE, Condition, as_flag, in_years, no_percentage
from ..support.host import entries_of
from ..support.types import Numbers
from .bermudan_swaption import BermudanSwaption
from .contract import Contract, as_dates
from .delivery import Delivery
from .stopping import ForcedStop
from .terms import Terms


class Swap(Contract):
    """A fixed rate against a floating one, which is set as each period starts and paid as it ends.

    The model must have `bond_prices`, as `HullWhite` and `LiborMarket` do.

    **Arguments:**

    - `fixed_rate`: the coupon a year, as a share of the notional.
    - `periods`: the swap's start, today or later, and then its payment times.
    - `payer`: True to pay the fixed coupons, False to receive them.
    - `notional`: the swap's principal.
    - `accruals`: the share of a year's coupon that each period pays; by default its length.

    >>> five_years = Swap(0.04, periods=range(6), notional=1e6)
    """

    fixed_rate: Float[Array, "..."]
    periods: Float[Array, "..."]
    payer: bool = eqx.field(static=True)
    notional: Float[Array, "..."]
    accruals: Float[Array, "..."] | None

    domains: ClassVar = {"periods": NON_NEGATIVE}

    def __init__(
        self,
        fixed_rate: Numbers,
        periods: Numbers,
        payer: bool = True,
        notional: Numbers = 1.0,
        *,
        accruals: Numbers | None = None,
    ) -> None:
        self.fixed_rate = as_array("fixed_rate", fixed_rate)
        self.periods = as_dates(periods, "periods")
        self.payer = as_flag("payer", payer)
        self.notional = as_array("notional", notional)
        self.accruals = None if accruals is None else as_array("accruals", accruals, 1)

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield from self._as_right().conditions()

    def expectations(self, model: PriceSource) -> Iterator[Condition]:
        yield no_percentage("fixed_rate", self.fixed_rate, UNLIKELY_RATE)
        yield in_years("the swap's periods", self.periods)

    def schedule(self, model: PriceSource) -> Float[Array, " dates"]:
        return self._as_right().dates

    def terms(self, model: PriceSource) -> Terms:
        return ForcedStop(self._as_right().terms(model).payoff, None, minimize=False)

    def delivery(self, model: PriceSource) -> Delivery:
        return self._as_right().delivery(model)

    def _as_right(self) -> BermudanSwaption:
        """The right to enter it today, of which its terms make a duty."""
        terms = self.fixed_rate, [0.0], entries_of(self.periods, -1), self.payer, self.notional
        return BermudanSwaption(*terms, periods=self.periods, accruals=self.accruals)
