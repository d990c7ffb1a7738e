"""Contracts that buy and sell a volume on each date: storage, and swings with volume limits."""

import abc
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..models.model import Source
from ..support.arrays import Count, Numbers, all_to_device
from ..support.checks import NON_NEGATIVE, Domain, as_count
from ..support.user_code import as_function
from .contract import Dated, as_by_date, as_dates, on_each_date
from .levels import MOST_LEVELS
from .limits import Limit, Limits, Rate, RateFunction, Volume, as_ceiling, as_level, as_volume
from .moves import moves_within
from .payoffs import Spot
from .terms import Terms
from .trades import Inventory, Trades


class VolumeContract(Dated):
    """Its volumes are static. The other figures are arrays, as everywhere."""

    max_levels: eqx.AbstractVar[int | None]
    # How many times the price a rise of 1 pays the holder.
    _unit_earned: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def _limits(self) -> Limits: ...

    def _earned(self, volumes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """How many times the price each move pays, given the levels before it."""
        return self._unit_earned * volumes

    @abc.abstractmethod
    def _unit_costs(self) -> tuple[Array, Array]:
        """Of a rise and of a fall."""

    def __check_init__(self) -> None:
        self._limits().ranges()

    def terms(self, model: Source) -> Terms:
        moves = moves_within(self._limits(), self.max_levels)
        earned = self._earned(moves.volumes, moves.levels[:-1, None])
        below, above, shares = moves.ends
        is_split = (shares + (moves.wider or moves.ends).shares).any((0, 2))
        searched = (above, moves.is_open) if any(moves.searches) else (None, None)
        levels, tables, extras = all_to_device(
            (
                moves.levels,
                (moves.volumes, below, shares, moves.allowed, earned),
                (*searched, moves.wider and tuple(moves.wider)),
            )
        )
        costs = (on_each_date(cost, self.dates) for cost in self._unit_costs())
        return Inventory(
            Spot(),
            levels,
            Trades(*tables, *costs, *extras),
            is_split=tuple(is_split.tolist()),
            may_always_stay=bool(moves.allowed[:, 0].all()),
            searches=moves.searches,
            unit_earned=self._unit_earned,
        )


class Storage(VolumeContract):
    """A store, such as for gas. On each date its holder may buy or sell at the spot price.

    Volumes are fixed outside `jit`, `vmap` and `grad`; costs need not be. A capacity or a rate of
    `inf` is no limit.

    **Arguments:**

    - `dates`: increasing times in years. Trading today is allowed only if 0 is among them.
    - `capacity`: the highest level after a date's trade: a number, or one for each date.
    - `injection`, `withdrawal`: the most that one date may buy, and sell: a number, one for each
      date, or a function of the level before the trade.
    - `initial`: the level today.
    - `final`: the level that must be left after the last date. With None, what is left is worth
      the last price, free of cost.
    - `injection_cost`, `withdrawal_cost`: for each unit: a number, or one for each date.
    - `max_levels`: the most levels to track, up to 1,000. By default, what accuracy takes.

    >>> store = Storage([0.25, 0.5, 0.75], capacity=10, injection=4, withdrawal=7, final=0)
    """

    dates: Float[Array, "..."]
    capacity: Volume = eqx.field(static=True)
    injection: Volume | RateFunction = eqx.field(static=True)
    withdrawal: Volume | RateFunction = eqx.field(static=True)
    initial: float = eqx.field(static=True)
    final: float | None = eqx.field(static=True)
    injection_cost: Float[Array, "..."]
    withdrawal_cost: Float[Array, "..."]
    max_levels: int | None = eqx.field(static=True)

    _unit_earned: ClassVar[int] = -1

    def __init__(
        self,
        dates: Numbers,
        capacity: Numbers,
        injection: Numbers | RateFunction,
        withdrawal: Numbers | RateFunction,
        *,
        initial: Numbers = 0.0,
        final: Numbers | None = None,
        injection_cost: Numbers = 0.0,
        withdrawal_cost: Numbers = 0.0,
        max_levels: Count | None = None,
    ) -> None:
        self.dates = as_dates(dates)
        self.capacity = as_ceiling("capacity", capacity, self.dates)
        self.injection = _as_rate("injection", injection, self.dates)
        self.withdrawal = _as_rate("withdrawal", withdrawal, self.dates)
        first, last = np.atleast_1d(self.capacity)[[0, -1]].tolist()
        self.initial = as_level("initial", initial, (0.0, first))
        self.final = None if final is None else as_level("final", final, (0.0, last))
        self.injection_cost = as_by_date("injection_cost", injection_cost, self.dates)
        self.withdrawal_cost = as_by_date("withdrawal_cost", withdrawal_cost, self.dates)
        self.max_levels = _as_levels(max_levels)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"injection_cost": NON_NEGATIVE, "withdrawal_cost": NON_NEGATIVE}

    @property
    def _has_static_function(self) -> bool:
        return callable(self.injection) or callable(self.withdrawal)

    def _limits(self) -> Limits:
        count, highest = len(self.dates), float(np.max(self.capacity))
        if np.isinf(highest):
            rises = np.inf if callable(self.injection) else np.broadcast_to(self.injection, count)
            highest = _finite("capacity", "injection", self.initial + np.sum(rises))
        ceilings = [Limit("capacity", np.broadcast_to(self.capacity, count))]
        if self.final is not None:
            ceilings.append(Limit.at_the_end("final", self.final, np.inf, count))
        return Limits(
            self.dates,
            self.initial,
            Rate.of("injection", self.injection, count, highest),
            Rate.of("withdrawal", self.withdrawal, count, highest).mirrored(),
            Limit.at_the_end("final", self.final or 0.0, 0.0, count),
            tuple(ceilings),
        )

    def _earned(self, volumes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        earned = super()._earned(volumes, levels)
        if self.final is None:
            earned[-1] = levels[-1]
        return earned

    def _unit_costs(self) -> tuple[Array, Array]:
        return self.injection_cost, self.withdrawal_cost


class VolumeSwing(VolumeContract):
    """A supply contract. On each date its holder takes a volume, and pays the strike for it.

    Its level is the total taken so far. Volumes are fixed outside `jit`, `vmap` and `grad`.
    Either `daily_max` or `total_max` may be `inf`, for no limit.

    **Arguments:**

    - `strike`: a number, or one for each date. A unit pays the price less this, of either sign.
    - `dates`: increasing times in years. Taking today is allowed only if 0 is among them.
    - `daily_max`, `daily_min`: the most and the least on one date: a number, or one for each.
    - `total_min`, `total_max`: the least and the most over all dates.
    - `max_levels`: the most totals to track, up to 1,000. By default, what accuracy takes.

    >>> supply = VolumeSwing(20, [0.1, 0.2, 0.3], daily_max=6, total_min=10, total_max=15)
    """

    strike: Float[Array, "..."]
    dates: Float[Array, "..."]
    daily_max: Volume = eqx.field(static=True)
    total_min: float = eqx.field(static=True)
    total_max: float = eqx.field(static=True)
    daily_min: Volume = eqx.field(static=True)
    max_levels: int | None = eqx.field(static=True)

    _unit_earned: ClassVar[int] = 1

    def __init__(
        self,
        strike: Numbers,
        dates: Numbers,
        *,
        daily_max: Numbers,
        total_min: Numbers,
        total_max: Numbers,
        daily_min: Numbers = 0.0,
        max_levels: Count | None = None,
    ) -> None:
        self.dates = as_dates(dates)
        self.strike = as_by_date("strike", strike, self.dates)
        self.daily_max = as_ceiling("daily_max", daily_max, self.dates)
        self.daily_min = as_volume("daily_min", daily_min, self.dates)
        self.total_min = as_level("total_min", total_min)
        self.total_max = float(np.asarray(as_ceiling("total_max", total_max)))
        self.max_levels = _as_levels(max_levels)
        for least, most in (("daily_min", "daily_max"), ("total_min", "total_max")):
            if np.any(np.greater(getattr(self, least), getattr(self, most))):
                raise ValueError(
                    f"{least} must not exceed {most}; got {getattr(self, least)} and "
                    f"{getattr(self, most)}."
                )

    def _limits(self) -> Limits:
        count = len(self.dates)
        most = min(self.total_max, np.broadcast_to(self.daily_max, count).sum())
        return Limits(
            self.dates,
            0.0,
            Rate.of("daily_max", self.daily_max, count, _finite("total_max", "daily_max", most)),
            Rate(-np.broadcast_to(self.daily_min, count)),
            Limit.at_the_end("total_min", self.total_min, 0.0, count),
            (Limit("total_max", np.full(count, self.total_max)),),
        )

    def _unit_costs(self) -> tuple[Array, Array]:
        return self.strike, self.strike


def _as_rate(name: str, rate: Numbers | RateFunction, dates: Array) -> Volume | RateFunction:
    if not callable(rate):
        return as_ceiling(name, rate, dates)
    as_function(name, rate, "level")
    return rate


def _finite(total: str, rate: str, most: float) -> float:
    if np.isinf(most):
        raise ValueError(f"{total} may be inf only if {rate} is a finite number on every date.")
    return float(most)


def _as_levels(count: Count | None) -> int | None:
    return None if count is None else as_count("max_levels", count, 3, MOST_LEVELS)
