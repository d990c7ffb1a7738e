"""The terms that a `Swap` and a `BermudanSwaption` share, and the legs that they make."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...support.arrays import as_array, namespace
from ...support.checks import NON_NEGATIVE, Checked, Condition, Domain, as_flag
from ...support.host import numpy_unless_traced
from ...support.types import TIME_ROUNDING, EitherArray, Numbers
from .leg import FloatingRate, Leg

# Holidays and settlement move a date by less than this many years.
FEW_DAYS = 10 / 365


class SwapTerms(Checked):
    fixed_rate: Float[Array, "..."]
    payer: bool = eqx.field(static=True)
    notional: Float[Array, "..."]
    accruals: Float[Array, "..."] | None
    floating_periods: Float[Array, "..."] | None
    floating_accruals: Float[Array, "..."] | None
    spread: Float[Array, "..."]

    domains: ClassVar[Mapping[str, Domain]] = dict.fromkeys(
        ("notional", "accruals", "floating_accruals"), NON_NEGATIVE
    )
    _increasing_fields = "periods", "floating_periods"

    def _set_terms(
        self,
        count: int,
        payer: bool,
        floating_periods: Numbers | None,
        fixed: Mapping[str, Numbers | None],
        floating: Mapping[str, Numbers | None],
    ) -> None:
        """`fixed` and `floating` have the arguments that may differ by that leg's period."""
        self.payer, self.floating_periods, floats = as_flag("payer", payer), None, count
        if floating_periods is not None:
            self.floating_periods = as_periods("floating_periods", floating_periods)
            floats = len(self.floating_periods) - 1
        for arguments, periods in ((fixed, count), (floating, floats)):
            for name, value in arguments.items():
                is_left_out = value is None and name.endswith("accruals")
                setattr(self, name, None if is_left_out else _by_period(name, value, periods))

    def _spans(self, periods: Array) -> Iterator[Condition]:
        if self.floating_periods is not None:
            yield Condition(
                "floating_periods must start and end when the fixed leg does, to within ten days",
                lambda _, own, fixed: (
                    (abs(own[0] - fixed[0]) <= FEW_DAYS) & (abs(own[-1] - fixed[-1]) <= FEW_DAYS)
                ),
                (self.floating_periods, periods),
            )

    @property
    def _rates(self) -> Mapping[str, EitherArray]:
        return {"fixed_rate": self.fixed_rate, "spread": self.spread}

    def _legs_on(self, periods: EitherArray) -> tuple[Leg, ...]:
        fixed = periods, self.accruals, self.fixed_rate
        floating = self.floating_periods, self.floating_accruals, self.spread
        # A large book is brought to the host once, and its legs then stay there.
        legs = _legs if isinstance(periods, np.ndarray) else _legs_on_device
        return legs(*fixed, *floating, self.notional, self.payer)


def _legs(
    periods: EitherArray,
    accruals: EitherArray | None,
    fixed_rate: EitherArray,
    floating_periods: EitherArray | None,
    floating_accruals: EitherArray | None,
    spread: EitherArray,
    notional: EitherArray,
    payer: bool,
) -> tuple[Leg, ...]:
    """If the two legs have the same periods they are one, which halves the bonds to be priced."""
    xp = namespace(periods, accruals, fixed_rate, floating_periods, floating_accruals, notional)
    ones = xp.ones(len(periods) - 1, periods.dtype)
    accruals = xp.diff(periods) if accruals is None else accruals * ones
    notionals = (notional if payer else -notional) * ones
    coupons = -notionals * fixed_rate * accruals
    if floating_periods is None:
        shares = accruals if floating_accruals is None else floating_accruals * ones
        amounts = coupons + notionals * spread * shares
        return (Leg(xp.asarray(periods), notionals, amounts, FloatingRate(shares)),)
    lengths = xp.diff(floating_periods)
    shares = lengths if floating_accruals is None else floating_accruals * xp.ones_like(lengths)
    # A holiday may put a floating period's start just before that of its fixed one.
    inside = floating_periods[:-1] + xp.minimum(lengths / 2, FEW_DAYS) * (1 - TIME_ROUNDING)
    own = notionals[xp.searchsorted(periods[1:-1], inside)]
    floating = Leg(xp.asarray(floating_periods), own, own * spread * shares, FloatingRate(shares))
    return floating, Leg(xp.asarray(periods), xp.zeros_like(notionals), coupons)


_legs_on_device = numpy_unless_traced(_legs)


def as_periods(name: str, periods: Numbers) -> Float[Array, " times"]:
    times = as_array(name, periods, 1)
    if times.size < 2:
        leg = "floating" if name.startswith("floating") else "fixed"
        raise ValueError(
            f"{name} must list the {leg} leg's start and then its payments; got {periods!r}."
        )
    return times


def _by_period(name: str, values: object, count: int) -> Float[Array, "..."]:
    array = as_array(name, values, 1)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} periods; got {array.size}."
        )
    return array
