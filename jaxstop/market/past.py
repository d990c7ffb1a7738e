"""The time that has passed since a contract began, and what was fixed in it."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Float

from ..support.arrays import as_array, concrete, is_traced, namespace
from ..support.calendar_values import is_calendar_value
from ..support.checks import NON_NEGATIVE, enforce, within
from ..support.host import entries_of, numpy_unless_traced
from ..support.types import TIME_ROUNDING, EitherArray, HasArray, Numbers

# A pair of times and values, or a pandas Series or DataFrame.
Fixings: TypeAlias = Sequence[Numbers] | HasArray
# Fixings that all lie more than this many years after today are not in years.
_LONGEST_LIFE = 60
_FROM_THE_START = "in years from the contract's start"


class MissingFixing(ValueError):
    pass


@dataclasses.dataclass(frozen=True)
class Past:
    """Its times count from the contract's start. What is due at `elapsed` is still to come."""

    elapsed: float
    times: Float[np.ndarray, " fixings"]
    values: Float[Array, "fixings columns"]

    @staticmethod
    def of(elapsed: Numbers, fixings: object) -> "Past":
        years = as_array("elapsed", elapsed)
        enforce([within("elapsed", years, NON_NEGATIVE)])
        given_times, given_values = _as_pair(fixings)
        times = _as_times(given_times)
        values = as_array("fixings' values", given_values, 2)
        if len(times) != (len(values) if values.ndim else 1):
            raise ValueError(
                f"fixings must have a value, or a row of them, for each of their {len(times)} "
                f"times; got shape {values.shape}."
            )
        if not np.isfinite(times).all() or len(np.unique(times)) < len(times):
            raise ValueError("The fixings' times must be finite, and each must be given once.")
        if len(times) and times.min() > known("elapsed", years) + _LONGEST_LIFE:
            raise ValueError(f"The fixings' times must be {_FROM_THE_START}; got {times}.")
        rows = entries_of(
            values, (None,) * (values.ndim == 0) + (...,) + (None,) * (values.ndim < 2)
        )
        return Past(float(known("elapsed", years)), times, rows)

    @property
    def rounding(self) -> float:
        return TIME_ROUNDING * max(self.elapsed, 1) * (self.elapsed > 0)

    def before_today(self, times: EitherArray) -> Float[np.ndarray, " past"]:
        """Those of a contract's times that have passed."""
        own = known("The contract's times", times)
        return own[own < self.elapsed - self.rounding]

    def from_today(self, times: Array) -> Array:
        """The same moments, counted from today."""
        return _shifted(times, self.elapsed, self.rounding)

    def to_come(self, times: Array) -> Float[Array, " future"]:
        return self.from_today(self.remaining(times, times))

    def remaining(self, values: Array, times: Array) -> Array:
        """Of one value for all the times or one for each, those for the times to come."""
        return (
            entries_of(values, slice(len(self.before_today(times)), None))
            if values.ndim
            else values
        )

    def fixed_between(self, start: float, end: float) -> Float[np.ndarray, " times"]:
        """The past times that have a fixing, for what is watched all the time."""
        values = concrete(self.values)
        times = self.times if values is None else self.times[~np.isnan(values).all(1)]
        times = np.sort(self.before_today(times))
        return times[(times >= start - self.rounding) & (times <= end + self.rounding)]

    def fixing(self, time: float) -> Float[Array, " columns"]:
        place, values = self._place(time), concrete(self.values)
        if place is None or (values is not None and not np.isfinite(values[place]).all()):
            raise MissingFixing(
                f"the fixing at time {time:.6g} is missing. Give it in fixings, at its time in "
                "years from the contract's start."
            )
        return entries_of(self.values, place)

    def _place(self, time: float) -> int | None:
        misses = abs(self.times - time)
        return int(misses.argmin()) if misses.size and misses.min() <= self.rounding else None

    def since(self, start: float) -> "Past":
        """For a contract that had already run this long at its time 0."""
        return Past(self.elapsed + start, self.times + start, self.values)


def known(name: str, value: EitherArray) -> np.ndarray:
    if (on_host := concrete(value)) is None or (name == "elapsed" and is_traced(value)):
        raise ValueError(
            f"{name} must be fixed outside jit and vmap for seasoned, since what is left of the "
            "contract depends on it. For the derivative in time, use the theta of greeks."
        )
    return on_host.astype(float) if on_host.dtype.kind == "f" else on_host


def _as_times(times: object) -> np.ndarray:
    if not is_traced(times) and any(map(is_calendar_value, np.ravel(np.asarray(times))[:1])):
        raise ValueError(
            f"The fixings' times must be {_FROM_THE_START}. Convert calendar dates with "
            "jaxstop.year_fractions(dates, today=start)."
        )
    return np.atleast_1d(known("The fixings' times", as_array("fixings' times", times, 1)))


def _as_pair(fixings: object) -> tuple[object, object]:
    if fixings is None:
        return [], []
    if hasattr(fixings, "loc") and hasattr(fixings, "index"):
        return fixings.index, fixings
    # Two pairs of a time and a value would pass for a pair of two times and two values.
    lists_pairs = isinstance(fixings, list) and all(
        isinstance(x, tuple) and len(x) == 2 for x in fixings
    )
    if isinstance(fixings, tuple | list) and len(fixings) == 2 and not lists_pairs:
        return fixings[0], fixings[1]
    raise ValueError(
        "fixings must be a pair (times, values), or a pandas Series or DataFrame that is indexed "
        f"by time in years; got {fixings!r}."
    )


@numpy_unless_traced
def _shifted(times: EitherArray, elapsed: float, rounding: float) -> Array:
    xp = namespace(times)
    return xp.asarray(
        xp.where(xp.abs(times - elapsed) <= rounding, 0, times - elapsed), times.dtype
    )
