"""One exercise, at any time up to maturity."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..market.cash_dividends import MOMENT, just_before
from ..market.curve import merged
from ..market.dates import MAX_DATES, fractions_of
from ..market.past import Past, known
from ..models.model import Model
from ..models.price_source import PriceSource
from ..payoffs.function_payoff import PayoffLike, as_payoff
from ..payoffs.payoff import Payoff
from ..payoffs.under_way import is_knocked_out, under_way
from ..support.arrays import as_array, concrete, namespace, real
from ..support.checks import NON_NEGATIVE, Condition, as_count, in_years, with_fields
from ..support.host import numpy_unless_traced
from ..support.maths import safe_divide
from ..support.types import Count, EitherArray, Numbers
from .contract import Contract
from .richardson import RichardsonGrids
from .terms import SingleExercise, Terms

# This share of a crowded grid is even. In shorter first steps, gamma would be lost in rounding.
_EVEN_SHARE = 0.01


class American(Contract):
    """The right to take a payoff once, at any time from today to maturity.

    The price is Richardson's extrapolation from its values on two or three grids of dates. The
    steps are shortest near today. Every grid also holds the moments before and after each cash
    dividend, and each step in a curve of forward prices or rates that the model is fitted to.

    **Arguments:**

    - `payoff`: a built-in such as `Put`, or a function `(t, x) -> amount` of one path's prices.
    - `maturity`: the last time to exercise, in years.
    - `steps`: the intervals of the finest grid; each other has half as many as the last. On given
      `Paths`, their own times are the finest grid, and this has no effect.
    """

    payoff: Payoff
    maturity: Float[Array, "..."]
    steps: int = eqx.field(static=True)

    domains: ClassVar = {"maturity": NON_NEGATIVE}
    _has_one_shape = True

    def __init__(self, payoff: PayoffLike, maturity: Numbers, *, steps: Count = 96) -> None:
        self.payoff = as_payoff(payoff)
        self.maturity = as_array("maturity", maturity)
        self.steps = as_count("steps", steps, 1, MAX_DATES)

    def expectations(self, model: PriceSource) -> Iterator[Condition]:
        # Its own dates start today, so they never look like calendar years.
        yield in_years("the contract's dates", self.maturity)

    def sized_for(self, model: PriceSource) -> "American":
        if model._only_times is None:
            return self
        times, maturity = concrete(model._only_times), concrete(self.maturity)
        steps = len(model._only_times) - 1
        if times is not None and maturity is not None:
            steps = int(np.abs(times - maturity).argmin())
        return dataclasses.replace(self, steps=max(steps, 1))

    def refined(self) -> "American":
        if self.payoff.reads_every_date:
            return self
        return _Crowded(self.payoff, self.maturity, steps=self.steps)

    def schedule(self, model: PriceSource) -> Float[Array, " dates"]:
        return _grids(self._fine_grid(model), self._jump_times(model))[0]

    def terms(self, model: PriceSource) -> Terms:
        on_grid = _grids(self._fine_grid(model), self._jump_times(model))[1]
        return RichardsonGrids(SingleExercise(self.payoff), on_grid)

    def has_jump_dates(self, model: PriceSource) -> bool:
        return not self.payoff.reads_every_date

    def date_speeds(self, model: PriceSource) -> Float[Array, " dates"]:
        if self.payoff.reads_every_date:
            return super().date_speeds(model)
        assert isinstance(model, Model), "Only the Greeks move dates, and they need a model."
        dates = self.schedule(model)
        fixed = [*model._mandatory_times(), *model._refining_times([dates])]
        return _squeezed(dates, self._jump_times(model), fixed)

    def _after(self, past: Past) -> Contract | None:
        if past.before_today(self.maturity).size:
            return None
        seen = np.zeros(0)
        if self.payoff.reads_every_date:
            dates = np.linspace(0, known("maturity", self.maturity), self.steps + 1)
            seen = past.before_today(dates)
            if abs(dates - past.elapsed).min() > past.rounding or len(seen) == self.steps:
                raise ValueError(
                    f"The payoff of this American watches the prices every {dates[1]:.6g} years, "
                    f"so elapsed must be a multiple of that, and before maturity; got "
                    f"{past.elapsed:.6g}."
                )
        if is_knocked_out(self.payoff, past, seen):
            return None
        payoff, maturity = under_way(self.payoff, past, seen), past.from_today(self.maturity)
        return with_fields(self, payoff=payoff, maturity=maturity, steps=self.steps - len(seen))

    def _jump_times(self, model: PriceSource) -> EitherArray:
        lists = model._jump_times() if self.has_jump_dates(model) else []
        return merged(lists) if lists else np.zeros(0, real())

    def _fine_grid(self, model: PriceSource) -> Float[Array, " steps_and_today"]:
        """Exercise crowds into today if the spot is near the boundary, so steps start short.

        An average or a barrier looks at every date, and needs them even.
        """
        if model._only_times is not None:
            return _up_to(self.maturity, model._only_times, self.steps)
        counts = np.arange(self.steps + 1.0)
        even = self.payoff.reads_every_date
        return fractions_of(self.maturity, counts if even else self._crowded(counts))

    def _crowded(self, counts: np.ndarray) -> np.ndarray:
        return counts**2 * (2 * self.steps - counts)


class _Crowded(American):
    """Its first steps are shorter still. Next to the boundary that gains a digit."""

    __init__ = American.__init__

    def _crowded(self, counts: np.ndarray) -> np.ndarray:
        shares = counts / self.steps
        return shares**4 * (4 - 3 * shares) + _EVEN_SHARE * shares


@numpy_unless_traced
def _up_to(maturity: EitherArray, times: EitherArray, steps: int) -> Array:
    xp, between = namespace(maturity, times), times[1:steps]
    # Under jit every time is taken; one past maturity must fail, not add a right.
    return xp.append(
        xp.append(xp.zeros(1), xp.where(between < maturity, between, xp.nan)), maturity
    )


@numpy_unless_traced
def _grids(fine: EitherArray, jumps: EitherArray) -> tuple[Array, Array]:
    """The dates, and which of them each grid holds.

    Exercise also crowds around a jump that is known in advance, such as a dividend. What a grid
    loses there is not proportional to its step, so all grids hold the moments before and after it.
    """
    xp, counts = namespace(fine, jumps), np.arange(len(fine))
    # On how many grids each date is: every second is on the next grid too, and today is on all.
    left = counts[-1] - counts
    depths = np.where(counts == 0, 3, 1 + (left % 2 == 0) + (left % 4 == 0))
    dates, depth_of_date = _with_jumps(fine, depths, jumps) if len(jumps) else (fine, depths)
    # Of equal dates only the last counts, and it is on every grid that any of them is on.
    counted = xp.append(xp.diff(dates) > 0, True)
    return xp.asarray(dates), counted[:, None] & (depth_of_date[:, None] > np.arange(3))


def _with_jumps(
    fine: EitherArray, depths: np.ndarray, jumps: EitherArray
) -> tuple[EitherArray, EitherArray]:
    xp = namespace(fine, jumps)
    # Today's spot is before a dividend today, so the moment after it comes a little later.
    after = xp.where(jumps > 0, jumps, MOMENT * fine[-1])
    around = xp.minimum(xp.append(just_before(jumps), after), fine[-1])
    parts = [fine[depths == 1], fine[depths == 2], around, fine[depths == 3]]
    dates, depths = xp.concatenate(parts), np.repeat([1, 2, 3, 3], list(map(len, parts)))
    order = xp.argsort(dates, stable=True)
    return dates[order], xp.asarray(depths)[order]


@numpy_unless_traced
def _squeezed(dates: EitherArray, jumps: EitherArray, fixed: Sequence[EitherArray]) -> Array:
    """Speeds that squeeze the grid up to the first jump, or the first of the model's other
    fixed times. One step alone would be noisy."""
    xp = namespace(dates, jumps, fixed)
    times = xp.concatenate([just_before(jumps), *fixed])
    end = xp.append(xp.where(times > 0, times, xp.inf), dates[-1]).min()
    return xp.maximum(1 - safe_divide(dates, end), 0)
