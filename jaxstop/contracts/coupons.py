"""The payments of many contracts in one table, for those that can be valued without a fit."""

from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.loops import padded_length
from ..support.arrays import is_traced, namespace, to_device, to_host
from ..support.checks import Condition
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray
from .swaps.leg import Leg
from .swaps.swap import AgreedSwap, swap_expectations


class Coupons(eqx.Module):
    """As each period ends, it pays its amount and the floating interest on its notional."""

    owners: Int[Array, "..."]  # the place of each one's contract in the book
    periods: Float[Array, "..."]  # its start and its end
    amounts: Float[Array, "..."]
    notionals: Float[Array, "..."]
    is_floating: Bool[Array, "..."]
    forecast_times: Float[Array, "..."]  # between which its rate is forecast


def swap_coupons(swaps: Mapping[int, AgreedSwap]) -> tuple[list[Coupons], list[Condition]]:
    """Those of swaps by their places in the book, and what is expected of the swaps' terms.

    There may be many thousands, so all whose numbers are known are handled together, on the host.
    """
    traced = {place: swap for place, swap in swaps.items() if is_traced(swap)}
    known = to_host({place: swap for place, swap in swaps.items() if place not in traced})
    tables, expected = [], []
    for group in filter(None, (known, traced)):
        legs = [(place, leg) for place, swap in group.items() for leg in swap._legs]
        owners = np.array([place for place, _ in legs], np.int32)
        table = (_coupons if group is known else _traced_coupons)(owners, [x for _, x in legs])
        tables.append(to_device(table) if group is known else table)
        expected += _expectations([swap._rates for swap in group.values()], table.periods)
    return tables, expected


def _coupons(owners: EitherArray, legs: Sequence[Leg]) -> Coupons:
    xp, counts = namespace(legs[0]), np.array([len(leg.amounts) for leg in legs])
    starts, ends, amounts, notionals = (
        xp.concatenate(column)
        for column in zip(
            *((x.periods[:-1], x.periods[1:], x.amounts, x.notionals) for x in legs), strict=True
        )
    )
    periods = xp.stack([starts, ends], 1)
    forecasts = [
        periods[last - count : last] if own is None else own
        for own, last, count in zip(
            (leg.floating and leg.floating.forecast_times for leg in legs),
            counts.cumsum(),
            counts,
            strict=True,
        )
    ]
    is_floating = np.repeat([leg.floating is not None for leg in legs], counts)
    by_period = xp.repeat(owners, counts)
    return Coupons(by_period, periods, amounts, notionals, is_floating, xp.concatenate(forecasts))


_traced_coupons = eqx.filter_jit(_coupons)


def _expectations(
    rates: Sequence[Mapping[str, EitherArray]], periods: EitherArray
) -> Iterator[Condition]:
    by_name: dict[str, list[EitherArray]] = {}
    for own in rates:
        for name, rate in own.items():
            by_name.setdefault(name, []).append(rate.ravel())
    joined = {name: namespace(x[0]).concatenate(x) for name, x in by_name.items()}
    return swap_expectations(joined, periods)


@numpy_unless_traced
def fixed_payments(owner: EitherArray, times: EitherArray, amounts: EitherArray) -> Coupons:
    xp = namespace(times, amounts)
    periods, nothing = xp.stack([times, times], 1), xp.zeros_like(times)
    return Coupons(xp.full(len(times), owner), periods, amounts, nothing, nothing > 0, periods)


def one_table(tables: Sequence[Coupons]) -> Coupons:
    """It is padded with empty coupons, so that books of about one size share a program."""
    # Column by column, so that the times stay known where only amounts are traced.
    return jax.tree.map(lambda *columns: _joined(columns), *tables)


@numpy_unless_traced
def _joined(columns: Sequence[EitherArray]) -> Array:
    xp = namespace(columns)
    column = xp.concatenate(columns)
    padding = (padded_length(len(column)) - len(column), *column.shape[1:])
    return xp.concatenate([column, xp.zeros(padding, column.dtype)])
