"""The levels at which an inventory is tracked. All of it is NumPy.

Under rates that do not depend on the level, the value is linear in the level between kinks, and
those follow from the limits alone. If they are few they are the levels, and nothing is lost. If
they are many, the most important are kept, or on a long schedule the levels are evenly spaced.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .limits import Limits, Ranges

Row = Float[np.ndarray, " levels"]

MOST_LEVELS = 1000
# Up to this many kinks are all kept, and more if the slowest rate takes as many dates to pass them.
_USUAL_KINKS = 160
# On up to this many dates, this many of the kinks beat any even grid. On more, they do not.
_FEW_DATES, _KEPT_KINKS = 40, 256
# The share of the value that an even grid aims to lose at most.
_TOLERANCE = 3e-4
# A split adds variance to the level. Its share of the squared range, over all dates, loses about
# this share of a store's value. A limit between two levels counts as a split on this many dates.
_LOSS_BY_VARIANCE, _DATES_AT_A_LIMIT = 0.3, 12
# A supply contract's value is a small net of gains and losses, and loses this many times as much.
_TIMES_AS_MUCH_FOR_SUPPLY = 10
# Under rates that depend on the level the value bends everywhere. A spacing then loses about this
# share of the value, times the shares of the range that it and the rate are, up to the second.
_LOSS_BY_BENDS, _MOST_BENDING_RATE = 0.6, 0.1
# Rates are read at this many levels to judge a spacing.
_SAMPLED_LEVELS = 97


class Levels(NamedTuple):
    rows: list[Row]  # for today and after each date
    are_exact: bool  # whether the value is linear between them
    # If they are the main kinks, the more important half of each row.
    halves: list[Row] | None = None


def levels_within(limits: Limits, most: int | None) -> Levels:
    grid = _Grid(limits, limits.ranges())
    if limits.depend_on_level:
        return Levels(grid.even(most), False)
    if rows := grid.all_kinks(most or grid.usual_kinks):
        return Levels(rows, True)
    if limits.dates <= _FEW_DATES:
        return grid.main_kinks(most or _KEPT_KINKS)
    return Levels(grid.even(most), False)


@dataclasses.dataclass(frozen=True)
class _Grid:
    limits: Limits
    ranges: Ranges

    @functools.cached_property
    def width(self) -> float:
        return max((self.ranges.high - self.ranges.low).max(), self.limits.rounding)

    @functools.cached_property
    def forced(self) -> Float[np.ndarray, " today_and_dates"]:
        """What a least volume a date has added by each. An even grid moves along with that."""
        return np.append(0, np.maximum(-self.limits.fall.by_date, 0).cumsum())

    @functools.cached_property
    def rates(self) -> Float[np.ndarray, "2 samples"]:
        """A sample of the rises and of the falls, beyond what is forced."""
        dates = np.linspace(0, self.limits.dates - 1, _SAMPLED_LEVELS).round().astype(int)
        levels = np.linspace(self.ranges.low.min(), self.ranges.high.max(), _SAMPLED_LEVELS)
        rises, forced = self.limits.rise.after(dates, levels) - levels, np.diff(self.forced)[dates]
        return np.stack([rises - forced, self.limits.fall.after(dates, -levels) + levels + forced])

    @functools.cached_property
    def usual_rates(self) -> list[float]:
        """Each way's median, if it matters."""
        medians = abs(np.median(self.rates, axis=1))
        return [rate for rate in medians if self.limits.rounding < rate < self.width]

    @functools.cached_property
    def steps(self) -> Float[np.ndarray, "2 steps"]:
        """The value jumps at a step in a rate, so both its sides are levels."""
        return np.concatenate([self.limits.rise.steps, -self.limits.fall.steps], 1)

    @property
    def usual_kinks(self) -> int:
        needed = self.width / min(self.usual_rates, default=self.width) + 2
        return min(max(_USUAL_KINKS, math.ceil(needed)), MOST_LEVELS)

    def all_kinks(self, most: int) -> list[Row] | None:
        """None if a date has more than `most`."""
        rows = [self._row(self.limits.dates, np.zeros(0))]
        for date in reversed(range(self.limits.dates)):
            rows.insert(0, self._row(date, self._origins(date, rows[0]).ravel()))
            if len(rows[0]) > most:
                return None
        # If one set of levels serves all dates, few moves are split, which is quicker.
        levels = self._distinct(np.concatenate(rows))
        common = [self._row(number, levels) for number in range(len(rows))]
        return common if max(map(len, common)) <= max(map(len, rows)) else rows

    def main_kinks(self, most: int) -> Levels:
        """A limit makes a kink of size 1, and each kink shares its size among its origins."""
        rows, are_all = [self._row(self.limits.dates, np.zeros(0))], True
        sizes, halves = np.ones(len(rows[0])), rows.copy()
        for date in reversed(range(self.limits.dates)):
            origins = self._origins(date, rows[0])
            row = self._row(date, origins.ravel())
            places = np.searchsorted(row[:-1], origins.ravel() - self.limits.rounding)
            shares = np.repeat(sizes / origins.shape[1], origins.shape[1])
            are_all &= len(row) <= most
            row, sizes = _thinned(row, np.bincount(places, shares, len(row)), most)
            rows.insert(0, row)
            halves.insert(0, row if are_all else _thinned(row, sizes.copy(), (most + 1) // 2)[0])
        return Levels(rows, are_all, halves)

    def even(self, most: int | None) -> list[Row]:
        """The widest spacing that loses little, which is one that nearly divides the rates."""
        units = [*self.usual_rates, self.width, 10.0 ** math.ceil(math.log10(self.width))]
        spacings = np.sort(np.divide.outer(units, np.arange(1, 10 * MOST_LEVELS)).ravel())[::-1]
        room = (most or MOST_LEVELS) - 2 - self.steps.size
        spacings = spacings[self.width / spacings <= max(room, 1)]
        losses = self._likely_losses(spacings[:, None])
        spacing = spacings[np.argmax(losses <= max(losses.min(), 0 if most else _TOLERANCE))]
        low, high = (self.ranges.low - self.forced).min(), (self.ranges.high - self.forced).max()
        levels = np.append(spacing * np.arange(low // spacing, high / spacing), self.steps)
        return [self._row(number, levels + forced) for number, forced in enumerate(self.forced)]

    def _origins(self, date: int, kinks: Row) -> Float[np.ndarray, "levels moves"]:
        """The levels from which a full move, or none, ends on each kink."""
        up, down = self.limits.rise.by_date[date], self.limits.fall.by_date[date]
        return np.subtract.outer(kinks, [up, -down, 0] if up > 0 < down else [up, -down])

    def _likely_losses(self, spacings: Float[np.ndarray, "spacings 1"]) -> np.ndarray:
        """Rough shares of the value, good only to choose by. A price measures its own loss."""

        def by_splitting(volumes: np.ndarray) -> np.ndarray:
            shares = volumes / spacings % 1
            variance = (shares * (1 - shares) * spacings**2).mean(1)
            return _LOSS_BY_VARIANCE * variance / self.width**2

        rates, (low, high) = self.rates.ravel(), self.ranges - self.forced
        moving = self.limits.dates * by_splitting(np.where(abs(rates) < self.width, rates, 0))
        if self.limits.depend_on_level:
            rate = min(max(self.usual_rates, default=self.width) / self.width, _MOST_BENDING_RATE)
            return moving + _LOSS_BY_BENDS * rate * spacings[:, 0] / self.width
        losses = moving + _DATES_AT_A_LIMIT * by_splitting(
            np.array([low[-1], high[-1], high.max()])
        )
        never_falls = (self.limits.fall.by_date <= 0).all()
        return losses * (_TIMES_AS_MUCH_FOR_SUPPLY if never_falls else 1)

    def _row(self, number: int, levels: np.ndarray) -> Row:
        """Those of the levels that can be held after this many dates, and the two extremes."""
        low, high = self.ranges.low[number], self.ranges.high[number]
        inside = levels[(low < levels) & (levels < high - self.limits.rounding)]
        return self._distinct(np.concatenate([[low, high], inside]))

    def _distinct(self, levels: np.ndarray) -> Row:
        levels = np.sort(levels)
        return levels[np.diff(levels, prepend=-np.inf) > self.limits.rounding]


def _thinned(kinks: Row, sizes: Row, most: int) -> tuple[Row, Row]:
    """Drop the kinks that a straight line between their neighbours misses least.

    The sizes are only what is likely before any price is seen, so their roots stand for them.
    """
    while len(kinks) > most:
        below, above = np.diff(kinks)[:-1], np.diff(kinks)[1:]
        share_above = below / (below + above)
        misses = np.sqrt(sizes[1:-1]) * above * share_above
        # No two neighbours go in one round, and so each still has both of its own.
        beside = np.pad(misses, 1, constant_values=np.inf)
        least = np.flatnonzero((misses < beside[:-2]) & (misses <= beside[2:]))
        going = least[np.argsort(misses[least])[: (len(kinks) - most + 1) // 2]]
        np.add.at(sizes, going, sizes[going + 1] * (1 - share_above[going]))
        np.add.at(sizes, going + 2, sizes[going + 1] * share_above[going])
        kinks, sizes = np.delete(kinks, going + 1), np.delete(sizes, going + 1)
    return kinks, sizes
