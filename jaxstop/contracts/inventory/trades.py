"""The terms of a contract that holds a volume: a mode is a level, and an action is a trade."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...backend.fusion import fetch
from ...market.past import known
from ...payoffs.payoff import Payoff
from ...support.arrays import concrete
from ...support.host import resized
from ...support.maths import safe_divide
from ...support.types import Flag, Index, Scalar
from ..action import Action, Between
from ..terms import Amounts, Date, Terms, by_mode
from .search import BestLevel, Stretch

# Two levels that differ by less than this share of the largest are one level.
_LEVEL_ROUNDING = 1e-5


class Trades(eqx.Module):
    """By date, action and mode; see `moves.Moves`."""

    volumes: Float[Array, "..."]
    next_modes: Int[Array, "..."]
    shares: Float[Array, "..."]
    allowed: Bool[Array, "..."]
    earned: Float[Array, "..."]  # how many times the price it pays the holder
    # By date alone, for each unit by which the level rises or falls.
    rising_cost: Float[Array, "..."]
    falling_cost: Float[Array, "..."]
    # If some action is a search: its highest mode; and by date and mode, which it may end in.
    last_modes: Int[Array, "..."] | None = None
    is_open: Bool[Array, "..."] | None = None
    wider: tuple[Array, Array, Array] | None = None


class Inventory(Terms):
    """Every trade is at the spot price."""

    payoff: Payoff
    levels: Float[Array, "..."]  # by mode, today and after each date
    trades: Trades
    is_split: tuple[bool, ...] = eqx.field(static=True)  # whether an action ever ends between modes
    may_always_stay: bool = eqx.field(static=True)  # whether the first is always allowed
    searches: tuple[int, ...] | None = eqx.field(static=True, default=None)  # see `moves.Moves`
    unit_earned: int = eqx.field(static=True, default=0)  # `earned`, for a rise of 1
    is_rough: Flag | None = None  # whether its trades are split widely

    has_european: ClassVar[bool] = False

    @property
    def modes(self) -> int:
        return self.levels.shape[-1]

    @property
    def action_count(self) -> int:
        return len(self.is_split)

    @property
    def is_exact(self) -> bool:
        return self.trades.wider is None

    def roughened(self, wanted: Flag = True) -> Terms:
        return self if self.is_exact else dataclasses.replace(self, is_rough=wanted)

    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        (price,), trades = amounts, fetch(self.trades, date.number)
        volumes = trades.volumes
        costs = volumes * jnp.where(volumes > 0, trades.rising_cost, -trades.falling_cost)

        def action(n: int, search: int) -> Action:
            allowed = (n == 0 and self.may_always_stay) or by_mode(trades.allowed[n], price)
            if search:
                cost = trades.rising_cost if search > 0 else -trades.falling_cost
                unit_cash, stretch = self.unit_earned * price - cost, self._stretch(date, trades, n)
                return BestLevel(
                    allowed=allowed,
                    stretch=stretch,
                    unit_cash=unit_cash,
                    longest_run=abs(search),
                    splits=self._splits(trades, n),
                )
            cash = by_mode(trades.earned[n], price) * price - by_mode(costs[n], price)
            return Action(cash, self._end(trades, n), allowed)

        return tuple(action(*pair) for pair in enumerate(self.searches or [0] * self.action_count))

    def _end(self, trades: Trades, n: int) -> Array | Between:
        below, share = trades.next_modes[n], trades.shares[n]
        if not self.is_split[n]:
            return below
        return self._widened_if_rough(Between(below, below + (share > 0), share), trades, n)

    def _splits(self, trades: Trades, n: int) -> Between | None:
        if self.is_rough is None or not self.is_split[n]:
            return None
        modes = jnp.arange(self.modes, dtype=jnp.int32)
        return self._widened_if_rough(Between(modes, modes, jnp.zeros(self.modes)), trades, n)

    def _widened_if_rough(self, own: Between, trades: Trades, n: int) -> Between:
        if self.is_rough is None or trades.wider is None:
            return own
        pairs = zip(trades.wider, own, strict=True)
        return Between(*(jnp.where(self.is_rough, wide[n], narrow) for wide, narrow in pairs))

    def _stretch(self, date: Date, trades: Trades, n: int) -> Stretch:
        assert trades.is_open is not None and trades.last_modes is not None
        levels = fetch(self.levels, date.number), self.levels_after(date)
        return Stretch(*levels, trades.is_open, trades.next_modes[n], trades.last_modes[n])

    def levels_after(self, date: Date) -> Float[Array, " modes"]:
        return fetch(self.levels, date.number + 1)

    def action_labels(self, date: Index, actions: tuple[Action, ...]) -> list[Array | float]:
        pairs = zip(actions, fetch(self.trades.volumes, date), strict=True)
        return [x.volume if isinstance(x, BestLevel) else volume[:, None] for x, volume in pairs]

    def places_among(self, fitted: Terms) -> Between | None:
        """A policy serves with any `max_levels`, and so with the levels of any release."""
        own, theirs = concrete(self.levels), concrete(getattr(fitted, "levels", None))
        if own is None or theirs is None or theirs.ndim != 2:
            return None
        # These terms are padded with their last date.
        theirs = theirs[np.minimum(np.arange(len(own)), len(theirs) - 1)]
        rounding = _LEVEL_ROUNDING * abs(own).max()
        is_same_contract = np.allclose(own[:, [0, -1]], theirs[:, [0, -1]], 0, rounding)
        is_same_grid = own.shape == theirs.shape and np.allclose(own, theirs, 0, rounding)
        if is_same_grid or not is_same_contract:
            return None
        return _places(own[1:], theirs[1:])

    def places_in_earlier(self, fitted: Terms, dates: np.ndarray) -> Between | None:
        assert isinstance(fitted, Inventory)
        own, theirs = (known("The levels of a policy", x.levels) for x in (self, fitted))
        # A supply contract counts from today, and has taken its least volumes before that.
        start = theirs[dates[0], 0] * (self.unit_earned > 0)
        return _places(own[1:] + start, theirs[dates + 1])

    def holding(self, date: Index, level: Scalar | None) -> Float[Array, " modes"]:
        levels = fetch(self.levels, date)
        level = self.levels[0, 0] if level is None else level
        # The share of the way from each level to the next that lies below this one.
        passed = jnp.clip(safe_divide(level - levels[:-1], jnp.diff(levels)), 0, 1)
        shares = jnp.append(1.0, passed) - jnp.append(passed, 0.0)
        outside = jnp.maximum(levels[0] - level, level - levels[-1])
        is_dead_end = (shares > 0) & ~fetch(self.trades.allowed, date).any(0)
        is_held = (outside <= _LEVEL_ROUNDING * abs(self.levels).max()) & ~is_dead_end.any()
        return jnp.where(is_held, shares, jnp.nan)

    def padded(self, length: int) -> Terms:
        levels, trades = resized(self.levels, length + 1), resized(self.trades, length)
        return dataclasses.replace(self, levels=levels, trades=trades)


def _places(own: np.ndarray, theirs: np.ndarray) -> Between:
    """By date, where each of some levels lies among others."""
    rows = zip(own, map(np.unique, theirs), strict=True)
    return Between.at(np.array([np.interp(x, row, np.arange(len(row))) for x, row in rows]))
