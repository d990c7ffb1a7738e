"""Cash flows that are linear in bonds, netted by date and valued exactly on each path.

A floating coupon is its notional, received as its period starts and deposited until it ends, less
that notional at the end. So all of a book is amounts on some dates, and deposits over some periods.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...backend.compilation import compiled
from ...backend.loops import padded_length, redone
from ...contracts.coupons import Coupons
from ...contracts.swaps.swap_value import notionals_and_basis
from ...models.bonds import BondModel, bond_prices
from ...models.price_source import PriceSource
from ...support.arrays import namespace, stop_gradient
from ...support.host import numpy_unless_traced
from ...support.maths import inner, matmul
from ...support.types import EitherArray
from .scenarios import Link, Scenarios

Watched = Float[Array, "watched paths"]


class Buckets(eqx.Module):
    """The distinct dates and periods of some coupons, padded with today."""

    dates: Float[Array, " dates"]
    periods: Float[Array, "periods 2"]
    # For each coupon:
    date_places: Int[Array, "coupons 2"]  # of its start and its end
    period_places: Int[Array, " coupons"]


class Deposits(eqx.Module):
    """Which periods have begun and not ended, at each time when the book is valued."""

    running: Int[Array, "watched most"]
    is_running: Bool[Array, "watched most"]  # False for padding
    ends: Float[Array, " periods"]
    fixings: Float[Array, " periods"]  # its start, or today if it never counts


@numpy_unless_traced
def buckets_of(periods: Float[EitherArray, "coupons 2"], is_floating: EitherArray) -> Buckets:
    dates, date_places = _distinct(periods.ravel())
    xp, date_places = namespace(periods, is_floating), date_places.reshape(-1, 2)
    # One whole number stands for the two dates of a period.
    codes, period_places = _distinct(
        is_floating * (date_places[:, 0] * len(dates) + date_places[:, 1])
    )
    return Buckets(
        dates, dates[xp.stack(xp.divmod(codes, len(dates)), 1)], date_places, period_places
    )


def _distinct(values: EitherArray) -> tuple[Array, Array]:
    """With the place of each value among them. Where `jit` hides them, none can be netted."""
    xp = namespace(values)
    room = {} if xp is np else {"size": len(values), "fill_value": 0}
    found, places = xp.unique(values, return_inverse=True, **room)
    return xp.pad(found, (0, padded_length(len(found)) - len(found))), places


@numpy_unless_traced
def deposits_of(periods: Float[EitherArray, "periods 2"], watched: EitherArray) -> Deposits:
    xp, (starts, ends) = namespace(periods, watched), periods.T
    is_running = (starts < watched[:, None]) & (watched[:, None] <= ends)
    most = padded_length(int(is_running.sum(1).max())) if xp is np else len(periods)
    running = xp.argsort(~is_running, axis=1, stable=True)[:, :most]
    fixings = xp.where(is_running.any(0), starts, 0)
    return Deposits(running, xp.take_along_axis(is_running, running, 1), ends, fixings)


class CouponWeights(NamedTuple):
    """What each coupon of the positions adds to its buckets."""

    owners: Int[Array, " coupons"]
    deposits: Float[Array, " coupons"]  # at its start, and over its period
    payments: Float[Array, " coupons"]  # at its end
    buckets: Buckets


class Net(NamedTuple):
    amounts: Float[Array, " dates"]
    deposits: Float[Array, " periods"]


@compiled
def netted(
    coupons: Coupons, buckets: Buckets, sizes: Array, forecasts: PriceSource | None
) -> tuple[Net, CouponWeights]:
    """`forecasts` is the model of any floating rates."""
    notionals, basis = coupons.notionals, jnp.zeros(())
    if forecasts is not None:
        spans = stop_gradient((coupons.periods, coupons.forecast_times))
        notionals, basis = notionals_and_basis(forecasts, notionals, *spans)
    held = sizes[coupons.owners]
    deposits, payments = held * notionals * (1 + basis), held * (coupons.amounts - notionals)
    on_dates = jnp.stack([deposits, payments], 1).ravel()
    net = Net(
        jax.ops.segment_sum(on_dates, buckets.date_places.ravel(), len(buckets.dates)),
        jax.ops.segment_sum(deposits, buckets.period_places, len(buckets.periods)),
    )
    return net, CouponWeights(coupons.owners, deposits, payments, buckets)


class NettedFlows(eqx.Module):
    """All of a book's linear flows in one currency, or in shares of one stock."""

    model: BondModel
    link: Link = eqx.field(static=True)
    dates: Float[Array, " dates"]
    net: Net
    deposits: Deposits
    fixing_steps: Int[Array, " periods"]

    @property
    def width(self) -> int:
        return len(self.dates) + len(self.fixing_steps) * (1 + len(self.link.rows))

    def values(self, paths: Scenarios, watched: Array, steps: Array) -> Watched:
        """At the `watched` times, which are at these steps of the scenarios."""

        def value(running: Array, on_dates: Array, on_deposit: Array) -> Array:
            deposited = matmul(self.net.deposits[running], on_deposit)
            return matmul(self.net.amounts, on_dates) + deposited

        return paths.exchange_rates(self.link)[steps] * self._at_each(paths, watched, steps, value)

    def weighted_worths(
        self, paths: Scenarios, watched: Array, steps: Array, weights: Watched
    ) -> tuple[Float[Array, "watched dates"], Float[Array, "watched periods"]]:
        """For each time and bucket, the total over the paths of weight times the worth of 1."""

        def totals(running: Array, on_dates: Array, on_deposit: Array, weights: Array) -> PyTree:
            by_period = (
                jnp.zeros_like(self.net.deposits).at[running].add(inner(on_deposit, weights))
            )
            return inner(on_dates, weights), by_period

        return self._at_each(
            paths, watched, steps, totals, weights * paths.exchange_rates(self.link)[steps]
        )

    def _at_each(
        self,
        paths: Scenarios,
        watched: Array,
        steps: Array,
        read: Callable[..., PyTree],
        *more: Array,
    ) -> PyTree:
        """`read` gets the running periods, and the worth of 1 on each date and in each of them."""
        deposits, states = self.deposits, paths.states_in(self.link)

        def bonds(time: Array, maturities: Array, state: Array) -> Array:
            return bond_prices(self.model, time, maturities, state)

        at_fixings = deposits.fixings, deposits.ends[:, None], states[self.fixing_steps]
        growth = 1 / redone(jax.vmap(bonds))(*at_fixings)[:, 0]

        @redone
        def at(inputs: tuple[Array, ...]) -> PyTree:
            time, state, running, is_running, *others = inputs
            on_dates = (self.dates >= time)[:, None] * bonds(time, self.dates, state)
            on_deposit = growth[running] * bonds(time, deposits.ends[running], state)
            return read(running, on_dates, is_running[:, None] * on_deposit, *others)

        by_time = watched, states[steps], deposits.running, deposits.is_running, *more
        return lax.map(at, by_time)
