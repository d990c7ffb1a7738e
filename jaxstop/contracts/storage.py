"""Storage of a commodity, such as gas."""

from collections.abc import Sequence
from typing import ClassVar, TypeAlias, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..backend.user_code import as_function
from ..market.past import Past
from ..support.checks import NON_NEGATIVE
from ..support.types import Count, Numbers
from .contract import Contract, as_by_date, as_dates
from .inventory.limits import Limit, Limits, Volume, as_ceiling, as_level, as_volume, from_date
from .inventory.rates import Rate, RateFunction, Rates, reads_level
from .inventory.volume_contract import VolumeContract, as_max_levels, require_finite

RatesLike: TypeAlias = Numbers | RateFunction | Sequence[float | RateFunction]


class Storage(VolumeContract):
    """A store, such as for gas. On each date its holder may buy or sell at the spot price.

    Volumes are fixed outside `jit`, `vmap` and `grad`; costs need not be. A capacity or a rate of
    `inf` is no limit.

    **Arguments:**

    - `dates`: increasing times in years. Trading today is allowed only if 0 is among them.
    - `capacity`: the highest level after a date's trade: a number, or one for each date.
    - `injection`, `withdrawal`: the most that one date may buy, and sell: a number or a function of
      the level before the trade, or a list of those with one for each date.
    - `initial`: the level today.
    - `final`: the level that must be left after the last date. With None, what is left is worth
      the last price, free of cost.
    - `minimum`: the least level after a date's trade: a number, or one for each date.
    - `injection_cost`, `withdrawal_cost`: for each unit: a number, or one for each date.
    - `max_levels`: the most levels to track, up to 1,000. By default, what accuracy takes.

    >>> store = Storage([0.25, 0.5, 0.75], capacity=10, injection=4, withdrawal=7, final=0)
    """

    dates: Float[Array, "..."]
    capacity: Volume = eqx.field(static=True)
    injection: Rates = eqx.field(static=True)
    withdrawal: Rates = eqx.field(static=True)
    initial: float = eqx.field(static=True)
    final: float | None = eqx.field(static=True)
    injection_cost: Float[Array, "..."]
    withdrawal_cost: Float[Array, "..."]
    max_levels: int | None = eqx.field(static=True)
    minimum: Volume = eqx.field(static=True)

    _unit_earned: ClassVar[int] = -1
    domains: ClassVar = {"injection_cost": NON_NEGATIVE, "withdrawal_cost": NON_NEGATIVE}

    def __init__(
        self,
        dates: Numbers,
        capacity: Numbers,
        injection: RatesLike,
        withdrawal: RatesLike,
        *,
        initial: Numbers = 0.0,
        final: Numbers | None = None,
        injection_cost: Numbers = 0.0,
        withdrawal_cost: Numbers = 0.0,
        max_levels: Count | None = None,
        minimum: Numbers = 0.0,
    ) -> None:
        self.dates = as_dates(dates)
        self.capacity = as_ceiling("capacity", capacity, self.dates)
        self.injection = _as_rates("injection", injection, self.dates)
        self.withdrawal = _as_rates("withdrawal", withdrawal, self.dates)
        first, last = np.atleast_1d(self.capacity)[[0, -1]].tolist()
        self.initial = as_level("initial", initial, (0.0, first))
        self.final = None if final is None else as_level("final", final, (0.0, last))
        self.injection_cost = as_by_date("injection_cost", injection_cost, self.dates)
        self.withdrawal_cost = as_by_date("withdrawal_cost", withdrawal_cost, self.dates)
        self.max_levels = as_max_levels(max_levels)
        self.minimum = as_volume("minimum", minimum, self.dates)
        if np.any(np.greater(self.minimum, self.capacity)):
            raise ValueError(f"minimum must not exceed capacity; got {minimum} and {capacity}.")
        if self.final is not None and self.final < np.atleast_1d(self.minimum)[-1]:
            raise ValueError(f"final must not be under the last date's minimum; got {final}.")

    @property
    def _has_static_function(self) -> bool:
        return reads_level(self.injection) or reads_level(self.withdrawal)

    def _limits(self) -> Limits:
        count, highest = len(self.dates), float(np.max(self.capacity))
        if np.isinf(highest):
            rises = np.inf if reads_level(self.injection) else np.full(count, self.injection)
            highest = require_finite("capacity", "injection", self.initial + np.sum(rises))
        ceilings = [Limit("capacity", np.broadcast_to(self.capacity, count))]
        if self.final is not None:
            ceilings.append(Limit.at_the_end("final", self.final, np.inf, count))
        return Limits(
            self.dates,
            self.initial,
            Rate.of("injection", self.injection, count, highest),
            Rate.of("withdrawal", self.withdrawal, count, highest).mirrored(),
            (
                Limit.at_the_end("final", self.final or 0.0, 0.0, count),
                Limit("minimum", np.broadcast_to(self.minimum, count)),
            ),
            tuple(ceilings),
        )

    def _earned(self, volumes: np.ndarray, levels: np.ndarray) -> np.ndarray:
        earned = super()._earned(volumes, levels)
        if self.final is None:
            earned[-1] = levels[-1]
        return earned

    def _unit_costs(self) -> tuple[Array, Array]:
        return self.injection_cost, self.withdrawal_cost

    def _after(self, past: Past) -> Contract | None:
        """The level has moved only as far as the limits forced it to."""
        count, level = len(past.before_today(self.dates)), self.initial
        limits = (
            np.broadcast_to(x, len(self.dates))[:count] for x in (self.minimum, self.capacity)
        )
        for least, most in zip(*limits, strict=True):
            level = float(np.clip(level, least, most))
        volumes = ("capacity", "injection", "withdrawal", "minimum")
        costs = ("injection_cost", "withdrawal_cost")
        return self._on_later_dates(
            past,
            initial=level,
            **{name: from_date(count, getattr(self, name)) for name in volumes},
            **{name: past.remaining(getattr(self, name), self.dates) for name in costs},
        )


def _as_rates(name: str, rates: RatesLike, dates: Array | None) -> Rates:
    if callable(rates):
        as_function(name, rates, "level")
        return rates
    if dates is None or not (isinstance(rates, list | tuple) and any(map(callable, rates))):
        return as_ceiling(name, cast(Numbers, rates), dates)
    if len(rates) != len(dates):
        raise ValueError(
            f"{name} must be one number or function, or one for each of the {len(dates)} dates; "
            f"got {len(rates)}."
        )
    return tuple(cast(float | RateFunction, _as_rates(name, x, None)) for x in rates)
