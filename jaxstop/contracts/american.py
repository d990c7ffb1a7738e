"""One exercise, at any time up to maturity."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..models.recorded import Paths
from ..support.arrays import Index, Numbers, as_array, is_traced, known, pick, safe_divide
from ..support.checks import NON_NEGATIVE, Domain, as_count
from .contract import ByMode, Contract, Rights, fractions_of
from .payoffs import Payoff, as_payoff

# The last chance to exercise comes this share of its time before a dividend.
_JUST_BEFORE = 1e-5


class TwoGrids(Rights):
    """One right on a fine grid of dates (mode 0), beside one on a grid half as fine (mode 1).

    What a grid loses to continuous exercise is proportional to its step, so twice the first
    value less the second cancels it.
    """

    on_grid: Bool[Array, "..."]  # (dates, modes)

    @property
    def modes(self) -> int:
        return 2

    def allowed(self, date: Index) -> Bool[Array, " modes"]:
        return pick(self.on_grid, date)

    def price(self, values: ByMode) -> Array:
        return 2 * values[0] - values[1]


class American(Contract):
    """The right to take `payoff` once, at any time from today to `maturity`.

    The price is extrapolated from grids of `steps` and `steps / 2` intervals on the same
    paths. The steps are shortest near today, and both grids also hold the moments before and
    after each cash dividend. `bounds` bounds the Bermudan option on the finer grid. On given
    `Paths`, their own times are the finer grid, and `steps` has no effect.
    """

    payoff: Payoff
    maturity: Float[Array, "..."]
    steps: int = eqx.field(static=True)

    def __init__(self, payoff: Any, maturity: Numbers, *, steps: Any = 96) -> None:
        self.payoff = as_payoff(payoff)
        self.maturity = as_array("maturity", maturity)
        self.steps = as_count("steps", steps, 1, 10**6)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"maturity": NON_NEGATIVE}

    def _sized_for(self, model: Any) -> "American":
        if not isinstance(model, Paths):
            return self
        times, maturity = known(model.times), known(self.maturity)
        steps = len(model.times) - 1
        if times is not None and maturity is not None:
            steps = int(np.abs(times - maturity).argmin())
        return dataclasses.replace(self, steps=max(steps, 1))

    def _dates_under(self, model: Any) -> Float[Array, " dates"]:
        return self._grids(model)[0]

    def _payoff_under(self, model: Any) -> Payoff:
        return self.payoff

    def _rights_under(self, model: Any) -> Rights:
        return TwoGrids(self._grids(model)[1])

    def _market_times(self, model: Any) -> Array | None:
        dividends = getattr(model, "cash_dividends", None)
        return None if dividends is None or self._is_even(model) else dividends.times

    def _pace_under(self, model: Any) -> Float[Array, " dates"]:
        """The grid is squeezed up to the first dividend; its first step alone would be noisy."""
        if self._is_even(model):
            return super()._pace_under(model)
        end = jnp.append(self._around_dividends(jnp, model), self.maturity).min()
        return jnp.maximum(1 - safe_divide(self._dates_under(model), end), 0)

    def _is_even(self, model: Any) -> bool:
        """Averages and barriers read every date."""
        has_memory = len(self.payoff.initial_memory(model.assets)) > 0
        return has_memory or self.payoff.core() is not self.payoff

    def _grids(self, model: Any) -> tuple[Float[Array, " dates"], Bool[Array, "dates 2"]]:
        """The dates, and which of them each grid holds.

        Exercise can crowd into an instant: today if the spot is near the boundary, and around a
        dividend. What even steps lose there is not proportional to their length.
        """
        times = model.times if isinstance(model, Paths) else self._market_times(model)
        xp: Any = jnp if is_traced((self.maturity, times)) else np
        grid, counts = self._fine_grid(xp, model), np.arange(self.steps + 1)
        skipped = (counts > 0) & ((self.steps - counts) % 2 == 1)
        around = xp.minimum(self._around_dividends(xp, model), grid[-1])
        dates = xp.concatenate([grid[skipped], around, grid[~skipped]])
        order = xp.argsort(dates, stable=True)
        # Of equal dates only the last counts, and it is on the coarse grid if any of them is.
        fine = xp.append(xp.diff(dates[order]) > 0, True)
        on_grid = xp.stack([fine, fine & (order >= skipped.sum())], 1)
        return as_array("dates", dates[order], 1), jnp.asarray(on_grid)

    def _fine_grid(self, xp: Any, model: Any) -> Any:
        if isinstance(model, Paths):
            between, end = xp.asarray(model.times)[1 : self.steps], xp.asarray(self.maturity)
            # Under jit every time is taken; one past maturity must fail, not add a right.
            return xp.append(xp.append(0.0, xp.where(between < end, between, xp.nan)), end)
        counts = np.arange(self.steps + 1.0)
        shares = counts if self._is_even(model) else counts**2 * (2 * self.steps - counts)
        return xp.asarray(fractions_of(self.maturity, shares))

    def _around_dividends(self, xp: Any, model: Any) -> Any:
        times = self._market_times(model)
        times = xp.asarray([] if times is None else times)
        return xp.append(times * (1 - _JUST_BEFORE), times)
