"""The moves between an inventory's levels, as tables. All of it is NumPy.

The best trade goes at the full rate, or stops on one of the levels that it would pass. A move that
ends between two levels is split between them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .levels import Row, levels_within
from .limits import Limits

ByDateAndMode = Float[np.ndarray, "dates modes"]
Places = Int[np.ndarray, "dates actions modes"]

# If a move passes up to this many levels, stopping on each is an action. With more, one action
# searches them all.
_MOST_LISTED = 7
# A move may fall short of a limit by this many roundings, which add up over the dates.
_SLACK = 100


class Splits(NamedTuple):
    """Where each action ends: between two modes, with a share that goes to the upper one."""

    below: Places
    above: Places
    shares: Float[np.ndarray, "dates actions modes"]


class Moves(NamedTuple):
    """The first action moves least. Those that follow go ever further up, and then down."""

    levels: Float[np.ndarray, "today_and_dates modes"]
    volumes: Float[np.ndarray, "dates actions modes"]
    ends: Splits  # for a search, the lowest and the highest mode that it may end in
    allowed: Bool[np.ndarray, "dates actions modes"]
    is_open: Bool[np.ndarray, "dates modes"]  # whether the terms can be met from a mode afterwards
    # For each action, 0 unless it is a search. Then it is the greatest power of 2 within the most
    # levels that it passes, and negative if it goes down.
    searches: tuple[int, ...]
    # The same moves split more widely, which loses at least twice as much; None if none is lost.
    # A search may end on any level, and here it has each level's own split.
    wider: Splits | None


class _Action(NamedTuple):
    targets: ByDateAndMode  # NaN where there is none
    farthest: ByDateAndMode  # differs for a search
    search: int = 0


def moves_within(limits: Limits, most_levels: int | None) -> Moves:
    rows, are_exact, halves = levels_within(limits, most_levels)
    modes = max(map(len, rows))
    levels = np.array([np.pad(row, (0, modes - len(row)), "edge") for row in rows])
    stay, highest, lowest, can_move = _reach(limits, levels[:-1])
    upward = _on_the_way(rows[1:], stay, highest, limits.rounding)
    mirrored = _on_the_way([-row[::-1] for row in rows[1:]], -stay, -lowest, limits.rounding)
    downward = [_Action(-x.farthest, -x.targets, -x.search) for x in mirrored]
    *both, searches = zip(_Action(stay, stay), *upward, *downward, strict=True)
    targets, farthest = (np.stack(table, 1) for table in both)
    allowed = ~np.isnan(targets) & can_move[:, None]
    targets, farthest = (np.where(allowed, x, stay[:, None]) for x in (targets, farthest))
    is_search = np.array(searches)[:, None] != 0
    own, last = (_splits(x, rows[1:], limits.rounding) for x in (targets, farthest))
    ends = Splits(own.below, last.above, np.where(is_search, 0, own.shares))
    is_open = _bar_dead_ends(allowed, ends, is_search)
    if not allowed[0].any():
        raise limits.out_of_reach()
    landings = np.where(is_search, levels[1:, None], targets)
    if are_exact:
        wider = None
    elif halves:
        wider = _among(halves[1:], landings, rows[1:], limits.rounding)
    else:
        narrow = _splits(landings, rows[1:], limits.rounding)
        wider = _widened(narrow, landings, levels[1:], is_open)
    return Moves(levels, targets - levels[:-1, None], ends, allowed, is_open, searches, wider)


def _reach(limits: Limits, levels: ByDateAndMode) -> tuple[np.ndarray, ...]:
    """From each level: the nearest that may follow, the highest, the lowest, and if any may."""
    dates, (low, high) = np.arange(limits.dates)[:, None], np.array(limits.ranges())[:, 1:, None]
    highest, lowest = limits.rise.after(dates, levels), -limits.fall.after(dates, -levels)
    can_move = np.maximum(low - highest, lowest - high) <= _SLACK * limits.rounding
    highest, lowest = np.clip([highest, lowest], low, high)
    return np.clip(levels, lowest, highest), highest, lowest, can_move


def _on_the_way(
    rows: list[Row], starts: ByDateAndMode, ends: ByDateAndMode, rounding: float
) -> list[_Action]:
    """The actions that stop on a level on the way up, and then the one that goes all the way."""
    full = np.where(ends - starts > rounding, ends, np.nan)
    if np.isnan(full).all():
        return []
    firsts = np.array(list(map(np.searchsorted, rows, starts + rounding)))
    passed = np.array(list(map(np.searchsorted, rows, ends - rounding))) - firsts

    def level(number: int | np.ndarray) -> ByDateAndMode:
        """Of those that are passed, counting from 0."""
        levels = [row.take(at, mode="clip") for row, at in zip(rows, firsts + number, strict=True)]
        return np.where((number >= 0) & (number < passed), levels, np.nan)

    passed[-1] = 0  # Nothing follows the last date, so there the best trade is all or nothing.
    if passed.max() > _MOST_LISTED:
        return [
            _Action(level(0), level(passed - 1), search=2 ** (int(passed.max()).bit_length() - 1)),
            _Action(full, full),
        ]
    return [_Action(x, x) for x in (*map(level, range(passed.max())), full)]


def _splits(levels: np.ndarray, rows: list[Row], rounding: float) -> Splits:
    """Between the neighbours in each date's row. A level that is in the row is not split."""

    def along(levels: np.ndarray, row: Row) -> np.ndarray:
        places = np.interp(levels, row, np.arange(len(row)))
        nearest = places.round().astype(int)
        return np.where(abs(row[nearest] - levels) <= rounding, nearest, places)

    places = np.array(list(map(along, levels, rows)))
    return Splits(places.astype(np.int32), np.ceil(places).astype(np.int32), places % 1)


def _among(subsets: list[Row], levels: np.ndarray, rows: list[Row], rounding: float) -> Splits:
    """Between the neighbours in a subset of each row, as modes of the whole row."""
    *neighbours, shares = _splits(levels, subsets, rounding)
    modes = list(map(np.searchsorted, rows, subsets))
    below, above = (np.array(list(map(np.take, modes, x)), np.int32) for x in neighbours)
    return Splits(below, above, shares)


def _bar_dead_ends(allowed: np.ndarray, ends: Splits, is_search: np.ndarray) -> np.ndarray:
    """Disallow, in place, every move to a level from which the terms cannot be met.

    Returns whether they can be, for each mode after each date.
    """
    is_open = np.ones_like(allowed[:, 0])
    for date in reversed(range(len(allowed) - 1)):
        is_open[date] = allowed[date + 1].any(0)
        below, above, counts = ends.below[date], ends.above[date], is_open[date].cumsum()
        has_any = is_open[date, below] | (counts[above] > counts[below])
        has_both = is_open[date, below] & is_open[date, above]
        allowed[date] &= np.where(is_search, has_any, has_both)
    return is_open


def _widened(ends: Splits, targets: np.ndarray, levels: np.ndarray, is_open: np.ndarray) -> Splits:
    """Each split keeps its nearer level, and gives up the other for the one beyond it."""

    def at(table: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return np.take_along_axis(table[:, None], modes, 2)

    is_near_below = ends.shares < 0.5
    below = np.maximum(ends.below - ~is_near_below, 0)
    above = np.minimum(ends.above + is_near_below, levels.shape[1] - 1)
    widens = (ends.shares > 0) & at(is_open, below) & at(is_open, above)
    low, high = at(levels, below), at(levels, above)
    shares = (targets - low) / np.where(widens, high - low, 1)
    return Splits(
        *(np.where(widens, *pair) for pair in zip((below, above, shares), ends, strict=True))
    )
