"""What a contract allows an inventory's level to do, and which levels then meet all its terms.

Volumes size a grid, so they are plain numbers: fixed outside `jit`, `vmap` and `grad`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...support.arrays import as_array, concrete, is_traced
from ...support.checks import NON_NEGATIVE, Condition, Domain, enforce, valid_limit, within
from ...support.settings import with_usual_promotion
from ...support.types import Numbers
from ..contract import as_by_date

# One number, or one for each date.
Volume: TypeAlias = float | tuple[float, ...]
RateFunction: TypeAlias = Callable[[Array], ArrayLike]
ByDate = Float[np.ndarray, " dates"]

# Two levels that differ by less than this share of the largest are one level, rounded twice.
_ROUNDING = 1e-6
# A function is read at round levels, where a contract's steps lie: at least this many.
_LEAST_READINGS = 10_000
# Two neighbouring readings that differ by this share of the highest rate have a step between them.
_LEAST_STEP = 0.01


def as_volume(
    name: str, volume: Numbers, dates: Array | None = None, domain: Domain = NON_NEGATIVE
) -> Volume:
    """With `dates`, there may be one for each."""
    return _exactly(name, volume, dates, functools.partial(within, domain=domain))


def as_ceiling(name: str, volume: Numbers, dates: Array | None = None) -> Volume:
    """A volume that may be infinite."""
    return _exactly(name, volume, dates, functools.partial(valid_limit, domain=NON_NEGATIVE))


def _exactly(
    name: str, volume: Numbers, dates: Array | None, check: Callable[[str, Array], Condition]
) -> Volume:
    if is_traced(volume):
        raise ValueError(
            f"{name} must be fixed outside jit, vmap and grad, since it sizes the grid of levels. "
            "The value has kinks in it, so find its effect by pricing again."
        )
    array = as_array(name, volume) if dates is None else as_by_date(name, volume, dates)
    enforce([check(name, array)])
    exact = np.asarray(volume, float).reshape(array.shape)
    return tuple(exact.tolist()) if exact.ndim else float(exact)


def as_level(name: str, level: Numbers, domain: Domain = NON_NEGATIVE) -> float:
    return float(np.asarray(as_volume(name, level, None, domain)))


@dataclasses.dataclass(frozen=True)
class Rate:
    """The most by which a level rises on a date. A fall is a rise of the level's negative."""

    by_date: ByDate
    # What the level adds to that, as a table.
    levels: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))
    by_level: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))

    @staticmethod
    def of(name: str, rate: Volume | RateFunction, dates: int, highest: float) -> "Rate":
        """A function is read now, from 0 to the highest level. No move is longer than that."""
        if not callable(rate):
            return Rate(np.broadcast_to(np.where(np.isinf(rate), highest, rate), dates))
        step = 10.0 ** math.floor(math.log10((highest or 1) / _LEAST_READINGS))
        levels = np.unique(np.minimum(step * np.arange(highest / step + 1), highest))
        rates = np.nan_to_num(_read(name, rate, levels), posinf=highest)
        if np.ptp(rates) == 0:
            return Rate(np.full(dates, rates[0]))
        return Rate(np.zeros(dates), levels, rates)

    @property
    def steps(self) -> Float[np.ndarray, "2 steps"]:
        """The levels on either side of each step, the one with the higher rate first."""
        changes = np.diff(self.by_level)
        below = np.flatnonzero(abs(changes) > _LEAST_STEP * self.by_level.max())
        rises = changes[below] > 0
        return self.levels[np.stack([below + rises, below + ~rises])]

    def mirrored(self) -> "Rate":
        return Rate(self.by_date, -self.levels[::-1], self.by_level[::-1])

    def after(self, date: int | np.ndarray, levels: np.ndarray) -> np.ndarray:
        return levels + self.by_date[date] + np.interp(levels, self.levels, self.by_level)

    def farthest(self, date: int, level: float) -> float:
        """From this level or any below it."""
        return level + self.by_date[date] + np.interp(level, self.levels, self._most_gained)

    def needed_for(self, date: int, target: float) -> float:
        """The lowest level that reaches the target. Past a step, a higher one may not."""
        left, gains = target - self.by_date[date], self._most_gained[::-1]
        # Of tied points `interp` takes the last, so it is given them from the top down.
        return left - np.interp(-left, -self._farthest_levels[::-1], gains)

    @functools.cached_property
    def _farthest_levels(self) -> np.ndarray:
        return np.maximum.accumulate(self.levels + self.by_level)

    @functools.cached_property
    def _most_gained(self) -> np.ndarray:
        return self._farthest_levels - self.levels


@with_usual_promotion
def _read(name: str, function: RateFunction, levels: np.ndarray) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        try:
            rates = jax.vmap(function)(jnp.asarray(levels))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
            rates = np.array([function(level) for level in levels])  # It is plain Python.
    if is_traced(rates) or np.shape(rates) != levels.shape:
        raise ValueError(
            f"{name} must give one number for a level, from numbers that are fixed outside jit, "
            "vmap and grad."
        )
    rates = np.asarray(rates, float)
    if not (is_valid := rates >= 0).all():
        level, rate = levels[is_valid.argmin()], rates[is_valid.argmin()]
        raise ValueError(f"{name} must be 0 or more; got {rate:g} at level {level:g}.")
    return rates


class Limit(NamedTuple):
    """A bound on the level after each date, and the argument that sets it."""

    name: str
    by_date: ByDate

    @staticmethod
    def at_the_end(name: str, level: float, before: float, dates: int) -> "Limit":
        return Limit(name, np.append(np.full(dates - 1, before), level))


class Ranges(NamedTuple):
    """Around the levels that can be reached, and from which the terms can be met. Today is first.

    A step in a rate may leave levels in between from which they cannot.
    """

    low: Float[np.ndarray, " today_and_dates"]
    high: Float[np.ndarray, " today_and_dates"]


@dataclasses.dataclass(frozen=True)
class Limits:
    times: Array  # only for messages
    initial: float
    rise: Rate
    fall: Rate  # mirrored
    floor: Limit
    ceilings: tuple[Limit, ...]

    @property
    def dates(self) -> int:
        return len(self.times)

    @property
    def depend_on_level(self) -> bool:
        return len(self.rise.levels) > 1 or len(self.fall.levels) > 1

    @functools.cached_property
    def rounding(self) -> float:
        return _ROUNDING * (abs(np.array(self._reached())).max() or 1)

    def ranges(self) -> Ranges:
        """Raises if the terms cannot be met."""
        low, high = self._reached()
        for date in reversed(range(self.dates)):
            low[date] = max(low[date], self.rise.needed_for(date, low[date + 1]))
            high[date] = min(high[date], -self.fall.needed_for(date, -high[date + 1]))
            low[date] = min(low[date], high[date])
        low[0] = high[0] = self.initial
        return Ranges(low, high)

    def out_of_reach(self) -> ValueError:
        """For terms that fail only in a gap that steps in the rates leave within the ranges."""
        names = " and ".join(limit.name for limit in self.ceilings)
        return ValueError(
            f"{names} cannot be met up to {self._named(self.dates - 1)}: from the level "
            f"{self.initial:g}, a step in the rates slows every way there."
        )

    def _reached(self) -> Ranges:
        low, high = np.full((2, self.dates + 1), self.initial)
        for date in range(self.dates):
            least = -self.fall.farthest(date, -low[date])
            most = self.rise.farthest(date, high[date])
            ceiling = min(self.ceilings, key=lambda limit: limit.by_date[date])
            bottom, top = self.floor.by_date[date], ceiling.by_date[date]
            rounding = _ROUNDING * max(abs(least), abs(most))
            if most < bottom - rounding:
                raise self._unmet(self.floor, date, f"most {most:g}")
            if least > top + rounding:
                raise self._unmet(ceiling, date, f"least {least:g}")
            low[date + 1], high[date + 1] = np.clip([least, most], bottom, top)
        return Ranges(low, high)

    def _unmet(self, limit: Limit, date: int, reached: str) -> ValueError:
        return ValueError(
            f"{limit.name} = {limit.by_date[date]:g} cannot be met on {self._named(date)}: the "
            f"other limits leave the level at {reached} by then."
        )

    def _named(self, date: int) -> str:
        times = concrete(self.times)
        return f"date {date}" + ("" if times is None else f" (time {times[date]:g})")
