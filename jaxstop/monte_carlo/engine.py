"""What `price` and `greeks` do with a key, for one contract or a book."""

import dataclasses
from collections.abc import Sequence

from ..results.books import stacked
from ..results.estimate import Estimate
from ..results.greeks import Greeks
from ..results.price import Price
from ..support.arrays import as_array, concrete, namespace, stop_gradient
from ..support.checks import POSITIVE, Condition, enforce, within
from ..support.derivatives import JUMP_MESSAGE
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray, Numbers
from .books import Entry
from .greeks import GreekSums, greeks_from, sensitivities, total_greeks
from .price import PriceSums, policy_value, price_sums, total_of
from .request import Request
from .tolerance import sums_within


def price(entry: Entry, tolerance: Numbers | None) -> Price:
    return _prices([entry], tolerance)[0][0]


def book_price(entries: Sequence[Entry], tolerance: Numbers | None) -> Price:
    prices, sums = _prices(entries, tolerance)
    result = stacked([dataclasses.replace(own, _profile=None, policy=None) for own in prices])
    return dataclasses.replace(result, total=_total(result.value, stop_gradient(sums)))


def greeks(entry: Entry) -> Greeks:
    return dataclasses.replace(greeks_from(_greek_totals(entry)), policy=entry.policy)


def book_greeks(entries: Sequence[Entry]) -> Greeks:
    totals = [_greek_totals(entry) for entry in entries]
    result = stacked([greeks_from(own) for own in totals])
    return dataclasses.replace(result, total=total_greeks(totals, result.status))


def check_tolerance(request: Request, tolerance: Numbers) -> None:
    request.require_simulation("tolerance adds paths")
    enforce([within("tolerance", as_array("tolerance", tolerance), POSITIVE)])


def check_differentiable(request: Request) -> None:
    request.require_simulation("greeks moves the parameters that made the paths")
    if concrete(request.jumps):
        raise NotImplementedError(JUMP_MESSAGE)


def _prices(
    entries: Sequence[Entry], tolerance: Numbers | None
) -> tuple[list[Price], list[PriceSums]]:
    valuations, progress = [entry.valuation for entry in entries], entries[0].request.progress
    expected: list[Condition] = []
    if tolerance is None:
        sums = price_sums(valuations, progress)
    else:
        sums, expected = sums_within(as_array("tolerance", tolerance), valuations, progress)
    prices = []
    for entry, found in zip(entries, sums, strict=True):
        result, _ = policy_value(found, entry.policy, entry.status.expecting(expected))
        prices.append(entry.request.once_differentiable(result, Price._values))
    return prices, sums


def _greek_totals(entry: Entry) -> GreekSums:
    request = entry.request
    return sensitivities(
        request.problem,
        entry.valuation,
        entry.policy,
        entry.status,
        request.jumps,
        request.seeds.bump,
        request.progress,
    )


@numpy_unless_traced
def _total(values: EitherArray, sums: list[PriceSums]) -> Estimate:
    """A price that is NaN makes the total so."""
    xp, value = namespace(values, sums), values.sum()
    return Estimate(xp.asarray(value), xp.where(xp.isnan(value), xp.nan, total_of(sums).stderr))
