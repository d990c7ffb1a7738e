"""What a contract allows an inventory's level to do, and which levels then meet all its terms.

Volumes size a grid, so they are plain numbers: fixed outside `jit`, `vmap` and `grad`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import Array, Float

from ...support.arrays import as_array, concrete, is_traced
from ...support.checks import NON_NEGATIVE, Condition, Domain, enforce, valid_limit, within
from ...support.types import Numbers, Tree
from ..contract import as_by_date
from .rates import ByDate, Rate

# One number, or one for each date.
Volume: TypeAlias = float | tuple[float, ...]

# Two levels that differ by less than this share of the largest are one level, rounded twice.
_ROUNDING = 1e-6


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


def from_date(first: int, volume: Tree) -> Tree:
    """What holds from this date on, of one value for all dates or a tuple with one for each."""
    return cast(Tree, volume[first:]) if isinstance(volume, tuple) else volume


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
    floors: tuple[Limit, ...]
    ceilings: tuple[Limit, ...]

    @property
    def dates(self) -> int:
        return len(self.times)

    @property
    def depend_on_level(self) -> bool:
        return bool(self.rise.tables or self.fall.tables)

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
        binding = [floor for floor in self.floors if floor.by_date.any()]
        names = " and ".join(dict.fromkeys(limit.name for limit in (*self.ceilings, *binding)))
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
            floor = max(self.floors, key=lambda limit: limit.by_date[date])
            bottom, top = floor.by_date[date], ceiling.by_date[date]
            rounding = _ROUNDING * max(abs(least), abs(most))
            if most < bottom - rounding:
                raise self._unmet(floor, date, f"most {most:g}")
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
