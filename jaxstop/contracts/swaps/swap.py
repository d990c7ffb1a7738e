"""An interest-rate swap that is already agreed."""

import abc
from collections.abc import Iterator, Mapping
from typing import ClassVar

from jaxtyping import Array, Float

from ...market.past import Past
from ...models.price_source import PriceSource
from ...support.checks import NON_NEGATIVE, UNLIKELY_RATE, Condition, each_in_years, no_percentage
from ...support.forwarding import forwarded
from ...support.types import EitherArray, Numbers
from ..contract import Contract, as_dates
from ..sheets.clauses import Duty
from ..sheets.plain_terms import terms_on_dates
from ..terms import Terms
from .leg import Leg
from .swap_terms import SwapTerms, as_periods
from .swap_value import SwapValue


class AgreedSwap(Contract):
    """It is entered today, so its price is exact in any model of bonds."""

    _has_one_shape = True

    @property
    @abc.abstractmethod
    def _legs(self) -> tuple[Leg, ...]: ...

    @property
    @abc.abstractmethod
    def _rates(self) -> Mapping[str, EitherArray]:
        """Those that the user gave, by name."""

    def expectations(self, model: PriceSource) -> Iterator[Condition]:
        return swap_expectations(self._rates, self._legs[0].periods)

    def schedule(self, model: PriceSource) -> Float[Array, " dates"]:
        return as_dates([0])

    def terms(self, model: PriceSource) -> Terms:
        today = self.schedule(model)
        return terms_on_dates([Duty(today, SwapValue.of(self._legs, model))], today)

    def _after(self, past: Past) -> Contract | None:
        legs = tuple(later for leg in self._legs if (later := leg.after(past)) is not None)
        fixings = [x for leg in self._legs if (x := leg.awaited_fixing(past)) is not None]
        rates = dict(self._rates) | ({"the fixing": fixings[0]} if fixings else {})
        return SwapOfLegs(legs, rates) if legs else None


def swap_expectations(
    rates: Mapping[str, EitherArray], periods: EitherArray
) -> Iterator[Condition]:
    yield from (no_percentage(name, x, UNLIKELY_RATE) for name, x in rates.items())
    yield each_in_years("the swap's periods", periods)


class SwapOfLegs(AgreedSwap):
    """A swap that is running, or that has come from another library."""

    legs: tuple[Leg, ...]
    rates: dict[str, EitherArray]

    _legs = forwarded("legs")
    _rates = forwarded("rates")


class Swap(SwapTerms, AgreedSwap):
    """A fixed rate against a floating one, which is set as each period starts and paid as it ends.

    The model must have `bond_prices`, as `HullWhite` and `LiborMarket` do. The floating rate is
    forecast on its `projection` curve, if it has one.

    **Arguments:**

    - `fixed_rate`: the coupon a year, as a share of the notional; one number, or one a period.
    - `periods`: the fixed leg's start, today or later, and then its payment times.
    - `payer`: True to pay the fixed coupons, False to receive them.
    - `notional`: the swap's principal; one number, or one a period. A floating period has that of
      the fixed period in which it starts.
    - `accruals`: the share of a year's coupon that each period pays; by default its length.
    - `floating_periods`: the floating leg's start and then its payment times; by default `periods`.
    - `spread`: added to the floating rate; one number, or one for each floating period.
    - `floating_accruals`: the share of a year's spread or fixing that each floating period pays. By
      default they are the lengths of `floating_periods`, or without those the `accruals`.

    >>> five_years = Swap(0.04, periods=range(6), notional=1e6)
    """

    periods: Float[Array, "..."]

    domains: ClassVar = {
        **SwapTerms.domains,
        **dict.fromkeys(("periods", "floating_periods"), NON_NEGATIVE),
    }

    def __init__(
        self,
        fixed_rate: Numbers,
        periods: Numbers,
        payer: bool = True,
        notional: Numbers = 1.0,
        *,
        accruals: Numbers | None = None,
        floating_periods: Numbers | None = None,
        spread: Numbers = 0.0,
        floating_accruals: Numbers | None = None,
    ) -> None:
        self.periods = as_periods("periods", periods)
        fixed = {"fixed_rate": fixed_rate, "notional": notional, "accruals": accruals}
        floating = {"spread": spread, "floating_accruals": floating_accruals}
        self._set_terms(len(self.periods) - 1, payer, floating_periods, fixed, floating)

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield from self._spans(self.periods)

    @property
    def _legs(self) -> tuple[Leg, ...]:
        return self._legs_on(self.periods)
