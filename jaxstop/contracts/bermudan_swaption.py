"""The right to enter an interest-rate swap."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.loops import padded_length
from ..backend.rows import row_sum
from ..backend.user_code import has_user_code
from ..market.past import Past
from ..models.bonds import BondModel, bond_prices
from ..models.model import UNLIKELY_RATE, PriceSource
from ..payoffs.function_payoff import FunctionPayoff
from ..payoffs.payoff import Memory, Payoff, Prices
from ..support.arrays import as_array, namespace
from ..support.checks import NON_NEGATIVE, Condition, as_flag, no_percentage
from ..support.host import numpy_unless_traced
from ..support.maths import by_row
from ..support.types import TIME_ROUNDING, EitherArray, Numbers, Scalar
from .action import Action
from .contract import Contract, Dated, as_dates
from .delivery import ByKind, Delivery, Record
from .terms import SingleExercise, Terms

# A yearly period with a long stub stays under this many years.
_LONGEST_USUAL_PERIOD = 1.5
# Holidays and settlement move a date by less than this many years.
_FEW_DAYS = 10 / 365


class BermudanSwaption(Dated):
    """The right to enter a swap of a fixed rate against a floating leg worth par.

    Exercise enters the periods of the fixed leg that start then or later. The model must have
    `bond_prices`, as `HullWhite` and `LiborMarket` do.

    **Arguments:**

    - `fixed_rate`: the coupon a year, as a share of the notional.
    - `dates`: the increasing times, in years, at which the swap may be entered.
    - `maturity`: when the swap ends, after the last of the dates.
    - `payer`: True to pay the fixed coupons, False to receive them.
    - `notional`: the swap's principal.
    - `periods`: the fixed leg's start and then its payment times, of which the last is `maturity`.
      By default they are `dates` and `maturity`, so a single date makes a single coupon.
    - `accruals`: the share of a year's coupon that each period pays; by default its length.

    >>> european = BermudanSwaption(0.06, dates=[5], maturity=10, periods=range(5, 11))
    """

    fixed_rate: Float[Array, "..."]
    dates: Float[Array, "..."]
    maturity: Float[Array, "..."]
    payer: bool = eqx.field(static=True)
    notional: Float[Array, "..."]
    periods: Float[Array, "..."] | None = None
    accruals: Float[Array, "..."] | None = None

    domains: ClassVar = {"notional": NON_NEGATIVE, "accruals": NON_NEGATIVE}
    _increasing_fields = ("periods",)

    def __init__(
        self,
        fixed_rate: Numbers,
        dates: Numbers,
        maturity: Numbers,
        payer: bool = True,
        notional: Numbers = 1.0,
        *,
        periods: Numbers | None = None,
        accruals: Numbers | None = None,
    ) -> None:
        self.fixed_rate = as_array("fixed_rate", fixed_rate)
        self.dates = as_dates(dates)
        self.maturity = as_array("maturity", maturity)
        self.payer = as_flag("payer", payer)
        self.notional = as_array("notional", notional)
        self.periods = None if periods is None else as_array("periods", periods, 1)
        self.accruals = None if accruals is None else as_array("accruals", accruals, 1)
        count = len(self.dates) if self.periods is None else self.periods.size - 1
        if count < 1:
            raise ValueError(
                f"periods must list the fixed leg's start and then its payments; got {periods!r}."
            )
        if self.accruals is not None and self.accruals.shape not in ((), (count,)):
            raise ValueError(
                f"accruals must be one number, or one for each of the {count} periods; got "
                f"{self.accruals.size}."
            )

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield Condition(
            "maturity must come after the last of the dates",
            lambda _, maturity, dates: maturity > dates[-1],
            (self.maturity, self.dates),
        )
        if self.periods is not None:
            yield Condition(
                "periods must end at maturity",
                lambda _, periods, end: abs(periods[-1] - end) <= TIME_ROUNDING * end,
                (self.periods, self.maturity),
            )
            yield Condition(
                "dates must not come after the last period starts, when no swap is left to enter",
                lambda _, dates, periods: _enters(periods, dates[-1])[-1],
                (self.dates, self.periods),
            )

    def expectations(self, model: PriceSource) -> Iterator[Condition]:
        yield no_percentage("fixed_rate", self.fixed_rate, UNLIKELY_RATE)
        if self.periods is not None:
            yield Condition(
                "An exercise date falls a few days after a period starts, so exercise then leaves "
                "that whole period out. Put each date on or before the start of its first period",
                lambda xp, dates, periods: ~xp.any(_is_just_missed(periods, dates)),
                (self.dates, self.periods),
            )
        if self.periods is None and self.accruals is None:
            yield Condition(
                f"The swap has a coupon period of over {_LONGEST_USUAL_PERIOD} years, since by "
                "default its coupons fall only on the later dates and on maturity. Give periods=, "
                "the fixed leg's start and then its payment times",
                lambda xp, dates, end: (
                    xp.diff(xp.append(dates, end)).max() <= _LONGEST_USUAL_PERIOD
                ),
                (self.dates, self.maturity),
            )

    def terms(self, model: PriceSource) -> Terms:
        return SingleExercise(self._swap_value(model))

    def delivery(self, model: PriceSource) -> Delivery:
        return EnteredSwap(self._swap_value(model))

    def _after(self, past: Past) -> Contract | None:
        """Periods that have begun stay, at negative times, and can no longer be entered."""
        periods = None if self.periods is None else past.from_today(self.periods)
        accruals = self.accruals
        if periods is None and accruals is not None:
            accruals = past.remaining(accruals, self.dates)
        maturity = past.from_today(self.maturity)
        return self._on_later_dates(past, maturity=maturity, periods=periods, accruals=accruals)

    def _swap_value(self, model: PriceSource, fixing: Array | None = None) -> "SwapValue":
        if not isinstance(model, BondModel):
            raise ValueError(
                f"A swap or a swaption needs a model of bond prices, such as HullWhite; got "
                f"{type(model).__name__}."
            )
        return SwapValue(self, model, fixing)


class SwapValue(Payoff):
    """What the swap that exercise enters is worth."""

    swaption: BermudanSwaption
    model: BondModel
    fixing: Float[Array, "..."] | None = None  # the floating rate of a first period that has begun

    is_opaque = False

    def conditions(self) -> Iterator[Condition]:
        """The contract and the model have their own checked."""
        yield from ()

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        later = self.later_periods(time, prices)
        if self.fixing is None:
            return later
        return later + self.current_period(time, prices, self.first_growth)

    @property
    def first_growth(self) -> Scalar:
        """What the `fixing` makes of 1 over its period."""
        assert self.fixing is not None
        return 1 + self.fixing * _fixed_leg(self.swaption)[1][0]

    def current_period(self, time: Scalar, prices: Prices, growth: Array) -> Array:
        """The one that has started, and that ends now or later."""
        periods, accruals = _fixed_leg(self.swaption)
        is_current = ~_enters(periods, time) & (periods[1:] >= time - TIME_ROUNDING * periods[-1])
        bond = self.bonds(time, jnp.sum(is_current * periods[1:])[None], prices)[0]
        fixed = self.swaption.fixed_rate * jnp.sum(is_current * accruals)
        return self.signed_notional * (is_current.any() * (growth - 1) - fixed) * bond

    def later_periods(self, time: Scalar, prices: Prices) -> Array:
        swap = self.swaption
        periods, accruals = _fixed_leg(swap)
        enters = _enters(periods, time).astype(periods.dtype)
        # A floating period is worth 1 at its start less 1 at its end.
        floating = jnp.diff(jnp.pad(enters, 1))
        fixed = jnp.pad(swap.fixed_rate * accruals * enters, (1, 0))
        bonds = self.bonds(time, jnp.asarray(periods), prices)
        return self.signed_notional * row_sum(by_row(floating - fixed, bonds) * bonds)

    @property
    def is_smooth(self) -> bool:
        """Only the built-in models' bond prices are known to be."""
        return not has_user_code(self.model)

    @property
    def signed_notional(self) -> Scalar:
        return self.swaption.notional if self.swaption.payer else -self.swaption.notional

    def bonds(self, time: Scalar, maturities: Array, prices: Prices) -> Array:
        return bond_prices(self.model, time, maturities, prices)

    def cancelled(self, value: Scalar, spot: Scalar) -> Scalar:
        """Each leg is worth about the notional."""
        return self.swaption.notional

    def last_payments(self, dates: Array) -> Array:
        return self.swaption.maturity

    def staged(self, assets: int) -> Payoff:
        if not has_user_code(self.model):
            return self
        # A model's `bond_prices` is promised paths on its trailing axes.
        one_path = FunctionPayoff(lambda t, x: self.amount(t, x[:, None], x[:0, None])[0])
        return one_path.staged(assets)

    def padded(self, length: int) -> Payoff:
        swaption = _with_empty_periods(self.swaption, length)
        return eqx.tree_at(lambda payoff: payoff.swaption, self, swaption)


class EnteredSwap(Delivery):
    """A path's record: the swaps that wait for their first period, those that run, and what the
    floating rate that was set last makes of 1."""

    value: SwapValue

    @property
    def times(self) -> Float[Array, " times"]:
        return jnp.asarray(_edges(self.value.swaption))

    def blank(self, paths: int) -> Record:
        return jnp.zeros((3, paths))

    def delivered(self, acting: Array, cash_under: Callable[[Terms], Array], terms: Terms) -> Array:
        return acting

    def weighed(
        self, actions: tuple[Action, ...], time: Scalar, prices: Prices, unit: Array | float
    ) -> tuple[Action, ...]:
        """A swap entered at the money matters later, so both sides of that boundary count."""
        signed = self.value.amount(time, prices, prices[:0]) / unit
        return actions[0], dataclasses.replace(actions[1], cash=signed, may_pay_off=True)

    def holdings(self, time: Scalar, prices: Prices, record: Record) -> tuple[ByKind, ByKind]:
        later = self.value.later_periods(time, prices)
        running = later + self.value.current_period(time, prices, record[2])
        return record[:2], jnp.stack([later, running])

    def after(self, time: Scalar, prices: Prices, record: Record, delivered: Array) -> Record:
        periods = jnp.asarray(_fixed_leg(self.value.swaption)[0])
        starts = abs(periods[:-1] - time) <= TIME_ROUNDING * periods[-1]
        bond = self.value.bonds(time, jnp.max(starts * periods[1:])[None], prices)[0]
        waiting, running, growth = record[0] + delivered, record[1], record[2]
        started = jnp.stack([0 * waiting, running + waiting, 1 / bond])
        if self.value.fixing is not None:  # It is running as it is delivered.
            waiting, running = 0 * waiting, running + waiting
            growth = jnp.where(time == 0, self.value.first_growth, growth)
        return jnp.where(starts.any(), started, jnp.stack([waiting, running, growth]))


@numpy_unless_traced
def _edges(swap: BermudanSwaption) -> EitherArray:
    return namespace(swap).maximum(_fixed_leg(swap)[0], 0)


def _fixed_leg(swap: BermudanSwaption) -> tuple[EitherArray, EitherArray]:
    """Its periods and accruals, with their defaults filled in."""
    xp = namespace(swap)
    periods = xp.append(swap.dates, swap.maturity) if swap.periods is None else swap.periods
    lengths = xp.diff(periods)
    return periods, lengths if swap.accruals is None else swap.accruals * xp.ones_like(lengths)


def _enters(periods: EitherArray, time: EitherArray) -> EitherArray:
    """For each period, whether exercise at this time enters it."""
    return periods[:-1] >= time - TIME_ROUNDING * periods[-1]


def _is_just_missed(periods: EitherArray, dates: EitherArray) -> EitherArray:
    """For each period, whether a date comes just too late to enter it, and none just in time."""
    delays, enters = dates[:, None] - periods[:-1], _enters(periods, dates[:, None])
    is_near = namespace(delays).abs(delays) < _FEW_DAYS
    return (is_near & ~enters).any(0) & ~(is_near & enters).any(0)


@numpy_unless_traced
def _with_empty_periods(swap: BermudanSwaption, length: int) -> BermudanSwaption:
    xp, (periods, accruals) = namespace(swap), _fixed_leg(swap)
    extra = (0, max(padded_length(len(accruals)), length) - len(accruals))
    dates = xp.pad(swap.dates, (0, length - len(swap.dates)), "edge")
    return eqx.tree_at(
        lambda swap: (swap.dates, swap.periods, swap.accruals),
        swap,
        (dates, xp.pad(periods, extra, "edge"), xp.pad(accruals, extra)),
        is_leaf=lambda field: field is None,
    )
