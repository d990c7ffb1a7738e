"""A trade that may stop on any of many levels, and finds the best one on each path."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...backend.fusion import in_memory
from ...support.maths import by_row
from ..action import Action, Between, ByMode, OnEachPath


class Stretch(NamedTuple):
    """The levels that a trade may end on."""

    before: Float[Array, " modes"]  # each mode's level
    after: Float[Array, " modes"]
    is_open: Bool[Array, " modes"]  # whether the terms can be met from a level afterwards
    first: Int[Array, " modes"]  # from each mode, the lowest that it may end in
    last: Int[Array, " modes"]


class BestLevel(Action):
    """Its cash and its next mode are settled only once the continuation values are known."""

    stretch: Stretch = eqx.field(kw_only=True)
    # What each unit by which the level rises pays.
    unit_cash: Float[Array, "*paths"] = eqx.field(kw_only=True)
    # A power of 2, of which no stretch is twice as long.
    longest_run: int = eqx.field(kw_only=True, static=True)
    # On a roughened grid, the two levels from whose values each level's is interpolated.
    splits: Between | None = eqx.field(kw_only=True, default=None)

    def following(self, later: ByMode) -> ByMode:
        return super().following(self._interpolated(later))

    def _interpolated(self, later: ByMode) -> ByMode:
        return later if self.splits is None else self.splits.of(later)

    def _given(self, continuation: ByMode) -> Action:
        _, after, is_open, first, last = self.stretch
        continuation = self._interpolated(continuation)
        worths = lax.stop_gradient(continuation + by_row(after, continuation) * self.unit_cash)
        worths = jnp.where(by_row(is_open, worths), worths, -jnp.inf)
        best = _best_between(worths, first, last, self.longest_run)
        return self._as_chosen(Action(next_mode=OnEachPath(best)))

    def _as_chosen(self, chosen: Action) -> Action:
        ending = dataclasses.replace(self, next_mode=chosen.next_mode)
        return dataclasses.replace(ending, cash=in_memory(ending.volume * self.unit_cash))

    @property
    def volume(self) -> ByMode:
        assert isinstance(self.next_mode, OnEachPath)
        levels = self.stretch.after.at[self.next_mode.modes].get(mode="promise_in_bounds")
        return levels - by_row(self.stretch.before, levels)


def _best_between(
    rows: ByMode, first: Array, last: Array, longest: int
) -> Int[Array, "modes *paths"]:
    """For each mode and path, which of the rows from its `first` to its `last` is greatest.

    Runs of 1, 2, 4, ... rows are compared in turn, and two runs of one length cover any range.
    """
    places = jnp.broadcast_to(by_row(jnp.arange(len(rows), dtype=jnp.int32), rows), rows.shape)
    lengths = 2 ** np.arange(longest.bit_length(), dtype=np.int32)
    runs: list[tuple[Array, ...]] = [in_memory((rows, places))]
    for length in lengths[:-1]:
        earlier, later = (tuple(x[part] for x in runs[-1]) for part in np.s_[:-length, length:])
        runs.append(in_memory(_greater(earlier, later)))
    tables = [jnp.concatenate(table) for table in zip(*runs, strict=True)]
    kind = jnp.sum(lengths[1:, None] <= last - first + 1, 0)
    offset = jnp.asarray(np.cumsum([0] + [len(run[0]) for run in runs], dtype=np.int32))[kind]
    starts = in_memory((offset + first, offset + last + 1 - 2**kind))
    low, high = ([x.at[start].get(mode="promise_in_bounds") for x in tables] for start in starts)
    return in_memory(_greater(tuple(low), tuple(high))[1])


def _greater(one: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, ...]:
    """Of two values, each with its place."""
    return tuple(jnp.where(other[0] > one[0], b, a) for a, b in zip(one, other, strict=True))
