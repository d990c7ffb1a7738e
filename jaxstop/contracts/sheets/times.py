"""The times of a clause."""

from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...market.dates import MAX_DATES
from ...support.arrays import as_array, is_traced, to_host
from ...support.checks import NON_NEGATIVE, as_count, enforce, within
from ...support.types import Count, EitherArray, Numbers
from ..contract import as_dates


class Anytime(eqx.Module):
    """Every moment from `start` to `end`, as the times of a `Right` or a `Trigger`.

    The price is Richardson's extrapolation from its values on three grids of times.

    **Arguments:**

    - `start`, `end`: the first and the last moment, in years. They are fixed outside `jit`.
    - `steps`: about how many intervals the finest grid has. It also holds the times of the sheet's
      other clauses, with at least four intervals between any two.
    """

    start: float = eqx.field(static=True)
    end: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, start: Numbers, end: Numbers, *, steps: Count = 96) -> None:
        if is_traced((start, end)):
            raise ValueError("The start and the end of Anytime must be fixed outside jit or vmap.")
        ends = {"start": as_array("start", start), "end": as_array("end", end)}
        enforce(within(name, time, NON_NEGATIVE) for name, time in ends.items())
        self.start, self.end = map(float, to_host(list(ends.values())))
        if self.end < self.start:
            raise ValueError(f"end must not come before start; got {start} and {end}.")
        self.steps = as_count("steps", steps, 1, MAX_DATES)


class Fixed(eqx.Module):
    """Numbers that stay in view when their holder is an argument of `jit`.

    The order of a sheet's times sets the sizes of its arrays, and so do the starts of its counts.
    """

    numbers: float | tuple[float, ...] = eqx.field(static=True)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.numbers, dtype)

    def __repr__(self) -> str:
        return repr(self.numbers)


Times: TypeAlias = Fixed | Float[Array, "..."] | Anytime


def as_times(times: Numbers | Anytime, name: str = "times") -> Times:
    if isinstance(times, Anytime):
        return times
    array = as_dates(times, name)
    return array if is_traced(array) else Fixed(tuple(to_host(array).tolist()))


def listed(times: Times) -> Float[EitherArray, " times"]:
    """The times as an array. Of `Anytime` that holds the two ends."""
    if isinstance(times, Anytime):
        return np.unique([times.start, times.end])
    return np.asarray(times, float) if isinstance(times, Fixed) else times
