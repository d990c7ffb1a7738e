"""How far an inventory's level may move on one date, which may depend on the date and the level."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...support.arrays import is_traced
from ...support.settings import with_usual_promotion

RateFunction: TypeAlias = Callable[[Array], ArrayLike]
# One for all dates, or one for each.
Rates: TypeAlias = float | RateFunction | tuple[float | RateFunction, ...]
ByDate = Float[np.ndarray, " dates"]

# A function is read at round levels, where a contract's steps lie: at least this many.
_LEAST_READINGS = 10_000
# Two neighbouring readings that differ by this share of the highest rate have a step between them.
_LEAST_STEP = 0.01


def reads_level(rates: Rates) -> bool:
    return any(map(callable, rates if isinstance(rates, tuple) else [rates]))


@dataclasses.dataclass(frozen=True)
class _Table:
    """A rate as a function of the level."""

    levels: np.ndarray
    rates: np.ndarray

    @property
    def steps(self) -> Float[np.ndarray, "2 steps"]:
        changes = np.diff(self.rates)
        below = np.flatnonzero(abs(changes) > _LEAST_STEP * self.rates.max())
        rises = changes[below] > 0
        return self.levels[np.stack([below + rises, below + ~rises])]

    @functools.cached_property
    def farthest_levels(self) -> np.ndarray:
        return np.maximum.accumulate(self.levels + self.rates)

    @functools.cached_property
    def most_gained(self) -> np.ndarray:
        return self.farthest_levels - self.levels


@dataclasses.dataclass(frozen=True)
class Rate:
    """The most by which a level rises on a date. A fall is a rise of the level's negative."""

    by_date: ByDate
    # What the level adds to that, each with the dates on which it does.
    tables: Sequence[tuple[_Table, np.ndarray]] = ()

    @staticmethod
    def of(name: str, rates: Rates, dates: int, highest: float) -> "Rate":
        """A function is read now, from 0 to the highest level. No move is longer than that."""
        each = rates if isinstance(rates, tuple) else (rates,) * dates
        numbers = np.array([0.0 if callable(rate) else rate for rate in each])
        by_date, tables = np.where(np.isinf(numbers), highest, numbers), []
        step = 10.0 ** math.floor(math.log10((highest or 1) / _LEAST_READINGS))
        for function in {id(rate): rate for rate in each if callable(rate)}.values():
            levels = np.unique(np.minimum(step * np.arange(highest / step + 1), highest))
            values = np.nan_to_num(_read(name, function, levels), posinf=highest)
            applies = np.array([rate is function for rate in each])
            if np.ptp(values) == 0:
                by_date[applies] = values[0]
            else:
                tables.append((_Table(levels, values), applies))
        return Rate(by_date, tables)

    @property
    def steps(self) -> Float[np.ndarray, "2 steps"]:
        """The levels on either side of each step, the one with the higher rate first."""
        steps = [table.steps for table, _ in self.tables]
        return np.unique(np.concatenate([np.zeros((2, 0)), *steps], 1), axis=1)

    def mirrored(self) -> "Rate":
        tables = [(_Table(-x.levels[::-1], x.rates[::-1]), dates) for x, dates in self.tables]
        return Rate(self.by_date, tables)

    def after(self, date: int | np.ndarray, levels: np.ndarray) -> np.ndarray:
        added = (applies[date] * np.interp(levels, x.levels, x.rates) for x, applies in self.tables)
        return sum(added, levels + self.by_date[date])

    def farthest(self, date: int, level: float) -> float:
        """From this level or any below it."""
        gained = sum(np.interp(level, x.levels, x.most_gained) for x in self._tables_on(date))
        return level + self.by_date[date] + gained

    def needed_for(self, date: int, target: float) -> float:
        """The lowest level that reaches the target. Past a step, a higher one may not."""
        left = target - self.by_date[date]
        # Of tied points `interp` takes the last, so it is given them from the top down.
        return left - sum(
            np.interp(-left, -x.farthest_levels[::-1], x.most_gained[::-1])
            for x in self._tables_on(date)
        )

    def _tables_on(self, date: int) -> list[_Table]:
        return [table for table, applies in self.tables if applies[date]]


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
