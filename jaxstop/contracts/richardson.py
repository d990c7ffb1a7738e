"""Richardson extrapolation: from decisions on grids of dates to decisions at any time.

What a grid loses is proportional to a power of its step. So the gaps between the values on grids
that are each half as fine as the last measure what the finest one still loses.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..backend.fusion import fetch
from ..support.arrays import namespace
from ..support.forwarding import forwarded
from ..support.host import numpy_unless_traced, resized
from ..support.types import Count, EitherArray, Index, Scalar
from .action import ENDED, Action, Between, OnEachPath
from .terms import Amounts, Date, Terms, by_mode

# Where the value meets the payoff smoothly, a grid loses in proportion to its step, and so as much
# as it gains on the next. Where the holder waits for a corner, it loses as the root of its step,
# and this many times what it gains.
_AT_A_CORNER = 1 / (2**0.5 - 1)
# A third grid then also cancels the loss that is in proportion to the step.
MOST_GRIDS = 3
# Past these gaps between the first two grids, as shares of the price, neither law can be trusted.
_WIDEST_GAP, _WIDEST_GAP_AT_A_CORNER = 0.04, 0.08
# With no more steps, the coarsest of three grids would say nothing.
LEAST_STEPS_FOR_THREE_GRIDS = 8

GRIDS_APART = (
    "the grids of exercise dates are too far apart to extrapolate from: use more steps, and "
    "continuous=True for a barrier that is always watched"
)


class RichardsonGrids(Terms):
    """Terms with listed actions, on several grids. Off its dates, a grid takes the first action.

    Mode `m` of the inner terms on grid `g` is mode `m * count + g`, and grid 0 is the finest.
    """

    inner: Terms
    on_grid: Bool[Array, "..."]  # for each date, whether each grid holds it
    count: int = eqx.field(static=True, default=2)  # of the grids that are in use

    payoff = forwarded("inner.payoff")
    amounts = forwarded("inner.amounts")
    smooth_amounts = forwarded("inner.smooth_amounts")
    probed_amounts = forwarded("inner.probed_amounts")
    observations = forwarded("inner.observations")
    action_count = forwarded("inner.action_count")
    deciders = forwarded("inner.deciders")
    is_option = forwarded("inner.is_option")
    pays_only_amounts = forwarded("inner.pays_only_amounts")
    has_european = forwarded("inner.has_european")
    has_profile = forwarded("inner.has_profile")
    # Who may exercise at any time does so on reaching a barrier.
    pays_at_barrier = forwarded("inner.is_option")

    def __init__(self, inner: Terms, on_grid: Array, count: int = 2) -> None:
        self.inner, self.on_grid, self.count = inner, on_grid, count

    @property
    def modes(self) -> int:
        return self.inner.modes * self.count

    @property
    def grids(self) -> int:
        return self.count

    def with_grids(self, count: int) -> Terms:
        return dataclasses.replace(self, count=count) if count > 1 else self

    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        inner = self.inner.actions(date, amounts)
        first, *others = (self._on_each_grid(action, amounts[0].ndim) for action in inner)
        on_grid = jnp.tile(fetch(self.on_grid[:, : self.count], date.number), self.inner.modes)
        may_act = by_mode(on_grid, amounts[0]) | jnp.logical_not(first.allowed)
        return first, *(dataclasses.replace(x, allowed=x.allowed & may_act) for x in others)

    def levels_after(self, date: Date) -> Float[Array, " modes"]:
        return self._on_finest(self.inner.levels_after(date))

    def holding(self, date: Index, level: Scalar | None) -> Float[Array, " modes"]:
        return self._on_finest(self.inner.holding(date, level))

    def mode_with(self, rights: Count) -> int:
        return self.inner.mode_with(rights) * self.count

    def padded(self, length: int) -> Terms:
        return RichardsonGrids(self.inner.padded(length), resized(self.on_grid, length), self.count)

    def staged(self, assets: int) -> Terms:
        return dataclasses.replace(self, inner=self.inner.staged(assets))

    def _on_finest(self, by_inner_mode: Array) -> Float[Array, " modes"]:
        return (by_inner_mode[:, None] * (np.arange(self.count) == 0)).ravel()

    def _on_each_grid(self, action: Action, path_axes: int) -> Action:
        def repeated(field: PyTree) -> PyTree:
            differs_by_mode = np.ndim(field) > path_axes and len(field) > 1
            return jnp.repeat(field, self.count, 0) if differs_by_mode else field

        following = action.next_mode
        assert not isinstance(following, Between | OnEachPath), "Volumes are limited by date."
        if following is not None and not (isinstance(following, int) and following == ENDED):
            inner = jnp.broadcast_to(following, self.inner.modes)[:, None]
            following = jnp.where(
                inner < 0, ENDED, inner * self.count + np.arange(self.count)
            ).ravel()
        cash, allowed, may_pay_off = map(
            repeated, (action.cash, action.allowed, action.may_pay_off)
        )
        return type(action)(cash, following, allowed, may_pay_off)


class Extrapolation(NamedTuple):
    weights: Float[Array, " gaps"]  # of each grid's gain on the next
    # On the lattice, weights that trust the coarsest grid less, and so show the error.
    rougher: Float[Array, " gaps"]
    widest_gap: Scalar


@numpy_unless_traced
def extrapolation(grids: int, has_corner: EitherArray) -> Extrapolation:
    xp, gaps = namespace(has_corner), grids - 1
    at_a_corner = [_AT_A_CORNER**2, -_AT_A_CORNER] if grids == MOST_GRIDS else [_AT_A_CORNER]
    weights = xp.where(has_corner, xp.array(at_a_corner[:gaps]), xp.array([1.0, 0.0][:gaps]))
    widest_gap = xp.where(has_corner, _WIDEST_GAP_AT_A_CORNER, _WIDEST_GAP)
    return Extrapolation(weights, weights, widest_gap)


@numpy_unless_traced
def lattice_extrapolation(grids: int, has_corner: EitherArray) -> Extrapolation:
    """Exact values also show the next smooth loss, which goes as the step to the power 3/2."""
    xp, share = namespace(has_corner), 1 / (2**1.5 - 1)
    weights, _, widest_gap = extrapolation(grids, has_corner)
    if grids == 1:
        return Extrapolation(weights, weights, widest_gap)
    if grids == MOST_GRIDS:
        weights = xp.where(has_corner, weights, xp.array([1 + 2 * share, -share]))
    without_coarsest = xp.append(extrapolation(grids - 1, has_corner).weights, xp.zeros(1))
    return Extrapolation(weights, (weights + without_coarsest) / 2, widest_gap)
