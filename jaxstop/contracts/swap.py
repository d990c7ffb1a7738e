"""An interest-rate swap that is already agreed."""

from collections.abc import Iterator, Mapping

import equinox as eqx
from jaxtyping import Array, Float

from ..market.past import Past
from ..models.model import UNLIKELY_RATE, PriceSource
from ..support.arrays import as_array
from ..support.checks import (
    NON_NEGATIVE,
    Condition,
    Domain,
    as_flag,
    in_years,
    no_percentage,
    with_fields,
)
from ..support.host import entries_of
from ..support.types import Numbers
from .bermudan_swaption import BermudanSwaption, EnteredSwap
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
    # The floating rate of the first period, if that has begun.
    _fixing: Float[Array, "..."] | None = eqx.field(init=False, repr=False)

    _has_one_shape = True

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"periods": NON_NEGATIVE} if self._fixing is None else {}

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
        self._fixing = None

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if self._fixing is None:
            yield from self._as_right().conditions()

    def expectations(self, model: PriceSource) -> Iterator[Condition]:
        yield no_percentage("fixed_rate", self.fixed_rate, UNLIKELY_RATE)
        if self._fixing is not None:
            yield no_percentage("the fixing", self._fixing, UNLIKELY_RATE)
        yield in_years("the swap's periods", self.periods)

    def schedule(self, model: PriceSource) -> Float[Array, " dates"]:
        return self._as_right().dates

    def terms(self, model: PriceSource) -> Terms:
        return ForcedStop(self._as_right()._swap_value(model, self._fixing), None, minimize=False)

    def delivery(self, model: PriceSource) -> Delivery:
        return EnteredSwap(self._as_right()._swap_value(model, self._fixing))

    def _after(self, past: Past) -> Contract | None:
        begun = past.before_today(self.periods)
        if len(begun) == len(self.periods):
            return None
        fixing, ahead = None, slice(max(len(begun) - 1, 0), None)
        if len(begun):
            is_set = len(begun) == 1 and self._fixing is not None
            fixing = self._fixing if is_set else entries_of(past.fixing(begun[-1]), 0)
        periods, accruals = past.from_today(entries_of(self.periods, ahead)), self.accruals
        if accruals is not None and accruals.ndim:
            accruals = entries_of(accruals, ahead)
        return with_fields(self, periods=periods, accruals=accruals, _fixing=fixing)

    def _as_right(self) -> BermudanSwaption:
        """The right to enter it today, of which its terms make a duty."""
        if self._fixing is None:
            terms = self.fixed_rate, [0.0], entries_of(self.periods, -1), self.payer, self.notional
            return BermudanSwaption(*terms, periods=self.periods, accruals=self.accruals)
        # In its last period it has nothing left to enter, which a swaption would refuse.
        fields = {
            name: getattr(self, name) for name in ("fixed_rate", "notional", "periods", "accruals")
        }
        right = BermudanSwaption(0, [0.0], 1, self.payer)
        return with_fields(right, maturity=entries_of(self.periods, -1), **fields)
