"""The payments of many contracts in one table, for those that can be valued without a fit."""

import functools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..backend.loops import padded_length
from ..support.arrays import is_traced, namespace, real, to_device, to_host, with_array_leaves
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


def swap_coupons(
    swaps: Mapping[int, AgreedSwap],
) -> tuple[list[Coupons], list[Condition], list[Condition]]:
    """Those of swaps by their places in the book; and what must hold of them, and is expected.

    There may be many thousands, so all whose numbers are known are handled together, on the host.
    They were checked as they were made, so only what a later edit could hide is checked again.
    """
    traced = (
        {place: with_array_leaves(x) for place, x in swaps.items() if is_traced(x)}
        if is_traced(swaps)
        else {}
    )
    known = _on_host({place: swap for place, swap in swaps.items() if place not in traced})
    tables, expected = [], list[Condition]()
    for group in filter(None, (known, traced)):
        legs = [(place, leg) for place, swap in group.items() for leg in swap._legs]
        table = _coupons([leg for _, leg in legs], [place for place, _ in legs])
        tables.append(to_device(table) if group is known else table)
        own = swap_expectations(_rates(list(group.values())), table.periods)
        expected += [_naming_a_swap(x, known) for x in own] if group is known else own
    conditions = [x for swap in traced.values() for x in swap.conditions()]
    return tables, [*conditions, *(_in_order(table.periods) for table in tables)], expected


def _naming_a_swap(condition: Condition, swaps: Mapping[int, AgreedSwap]) -> Condition:
    """If the swaps together break the condition, make it name the first one that does."""
    if condition.holds(np, *condition.values):
        return condition
    for place, swap in swaps.items():
        for own in swap_expectations(swap._rates, swap._legs[0].periods):
            if own.demand == condition.demand and not own.holds(np, *own.values):
                return own._replace(demand=f"contract {place} of the list: {own.demand}")
    return condition


def _on_host(swaps: dict[int, AgreedSwap]) -> dict[int, AgreedSwap]:
    leaves, structure = jax.tree.flatten(swaps)
    dtype = real()
    return jax.tree.unflatten(structure, [np.asarray(leaf, dtype) for leaf in to_host(leaves)])


def _in_order(periods: EitherArray) -> Condition:
    demand = "a swap's periods must be 0 or more, and increasing"
    return Condition(
        demand, lambda xp, x: xp.all((x[:, 0] >= 0) & (x[:, 1] >= x[:, 0])), (periods,)
    )


def _coupons(legs: Sequence[Leg], owners: Sequence[int]) -> Coupons:
    xp, counts = namespace(legs[0]), [len(leg.amounts) for leg in legs]
    periods = [leg.periods[_pairs(count)] for leg, count in zip(legs, counts, strict=True)]
    floating = [leg.floating for leg in legs]
    forecasts = (None if rate is None else rate.forecast_times for rate in floating)
    columns: list[PyTree] = [
        np.repeat(np.array(owners, np.int32), counts),
        xp.concatenate(periods),
        xp.concatenate([leg.amounts for leg in legs]),
        xp.concatenate([leg.notionals for leg in legs]),
        np.repeat([rate is not None for rate in floating], counts),
        xp.concatenate(
            [x if own is None else own for own, x in zip(forecasts, periods, strict=True)]
        ),
    ]
    return Coupons(*columns)


@functools.cache
def _pairs(count: int) -> np.ndarray:
    """The places of each period's start and end."""
    return np.arange(count)[:, None] + [0, 1]


def _rates(swaps: Sequence[AgreedSwap]) -> dict[str, EitherArray]:
    by_name: dict[str, list[EitherArray]] = {}
    for swap in swaps:
        for name, rate in swap._rates.items():
            by_name.setdefault(name, []).append(rate.ravel())
    return {name: namespace(rates[0]).concatenate(rates) for name, rates in by_name.items()}


def fixed_payments(owner: int, times: np.ndarray, amounts: Array) -> Coupons:
    periods, nothing = np.stack([times, times], 1), np.zeros_like(times)
    owners = np.full(len(times), owner, np.int32)
    columns: list[PyTree] = [owners, periods, amounts, nothing, nothing > 0, periods]
    return Coupons(*columns)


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
