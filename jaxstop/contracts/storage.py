"""Storage of a commodity, such as gas."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..backend.user_code import as_function
from ..support.checks import NON_NEGATIVE
from ..support.types import Count, Numbers
from .contract import as_by_date, as_dates
from .inventory.limits import Limit, Limits, Rate, RateFunction, Volume, as_ceiling, as_level
from .inventory.volume_contract import VolumeContract, as_max_levels, require_finite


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
    domains: ClassVar = {"injection_cost": NON_NEGATIVE, "withdrawal_cost": NON_NEGATIVE}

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
        self.max_levels = as_max_levels(max_levels)

    @property
    def _has_static_function(self) -> bool:
        return callable(self.injection) or callable(self.withdrawal)

    def _limits(self) -> Limits:
        count, highest = len(self.dates), float(np.max(self.capacity))
        if np.isinf(highest):
            rises = np.inf if callable(self.injection) else np.broadcast_to(self.injection, count)
            highest = require_finite("capacity", "injection", self.initial + np.sum(rises))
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


def _as_rate(name: str, rate: Numbers | RateFunction, dates: Array) -> Volume | RateFunction:
    if not callable(rate):
        return as_ceiling(name, rate, dates)
    as_function(name, rate, "level")
    return rate
