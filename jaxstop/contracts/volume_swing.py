"""A swing contract with limits on its daily and its total volume."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..market.past import Past
from ..support.types import Count, Numbers
from .contract import Contract, as_by_date, as_dates
from .inventory.limits import Limit, Limits, Volume, as_ceiling, as_level, as_volume, from_date
from .inventory.rates import Rate
from .inventory.volume_contract import VolumeContract, as_max_levels, require_finite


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
        self.max_levels = as_max_levels(max_levels)
        for least, most in (("daily_min", "daily_max"), ("total_min", "total_max")):
            if np.any(np.greater(getattr(self, least), getattr(self, most))):
                raise ValueError(
                    f"{least} must not exceed {most}; got {getattr(self, least)} and "
                    f"{getattr(self, most)}."
                )

    def _limits(self) -> Limits:
        count = len(self.dates)
        most = min(self.total_max, np.broadcast_to(self.daily_max, count).sum())
        most = require_finite("total_max", "daily_max", most)
        return Limits(
            self.dates,
            0.0,
            Rate.of("daily_max", self.daily_max, count, most),
            Rate(-np.broadcast_to(self.daily_min, count)),
            (Limit.at_the_end("total_min", self.total_min, 0.0, count),),
            (Limit("total_max", np.full(count, self.total_max)),),
        )

    def _unit_costs(self) -> tuple[Array, Array]:
        return self.strike, self.strike

    def _after(self, past: Past) -> Contract | None:
        """Only the least volumes were taken, and the level counts what is taken from today."""
        count = len(past.before_today(self.dates))
        taken = float(np.broadcast_to(self.daily_min, len(self.dates))[:count].sum())
        return self._on_later_dates(
            past,
            strike=past.remaining(self.strike, self.dates),
            daily_max=from_date(count, self.daily_max),
            daily_min=from_date(count, self.daily_min),
            total_min=max(self.total_min - taken, 0.0),
            total_max=self.total_max - taken,
        )
