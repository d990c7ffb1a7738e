"""The dates as a compiled program sees them."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend.fusion import fetch
from ..backend.loops import padded_length
from ..support.arrays import namespace
from ..support.host import numpy_unless_traced, resized
from ..support.maths import safe_divide
from ..support.types import TIME_ROUNDING, EitherArray, Index, Scalar


class Schedule(eqx.Module):
    """Today and the dates, padded with the last one so that nearby lengths share a program."""

    times: Float[Array, " today_and_dates"]
    inverse_horizon: Scalar  # 0 for a horizon of 0
    last: Int[Array, ""]  # the index of the last real date
    is_even: Bool[Array, ""]  # whether the dates are evenly spaced

    @property
    def length(self) -> int:
        """The number of dates, padding included."""
        return len(self.times) - 1

    @property
    def today(self) -> Scalar:
        return self.times[0]

    @property
    def horizon(self) -> Scalar:
        return self.times[-1]

    def time(self, date: Index) -> Scalar:
        """The time of the date with this index; -1 is today."""
        return fetch(self.times, date + 1)

    def horizon_shares(self, lengths: Array) -> Array:
        """Each step's part of one standard deviation over the whole horizon."""
        return jnp.sqrt(lax.stop_gradient(lengths * self.inverse_horizon))

    def after(self, elapsed: Scalar, speeds: Float[Array, " dates"]) -> "Schedule":
        """The schedule once some time has passed, in which each date moves at its speed."""
        times = self.times + elapsed * jnp.append(1.0, resized(speeds, self.length))
        return dataclasses.replace(self, times=times)


@numpy_unless_traced
def schedule_of(dates: Float[EitherArray, " dates"], length: int | None = None) -> Schedule:
    xp, count = namespace(dates), len(dates)
    times = xp.pad(xp.pad(dates, (0, (length or padded_length(count)) - count), "edge"), (1, 0))
    is_even = (
        xp.ptp(xp.diff(dates)) <= TIME_ROUNDING * dates[-1] if count > 1 else xp.asarray(False)
    )
    return Schedule(times, safe_divide(1.0, dates[-1]), xp.asarray(count - 1, np.int32), is_even)
