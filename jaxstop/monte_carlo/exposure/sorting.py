"""Sort a book into the contracts that can be valued exactly, and those that need a regression."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ...contracts.contract import Contract
from ...contracts.coupons import Coupons, one_table, swap_coupons
from ...contracts.seasoned import Seasoned
from ...contracts.swaps.swap import AgreedSwap
from ...contracts.swaps.swap_value import as_bond_model
from ...models.bonds import BondModel
from ...models.model import Model
from ...problem import Problem
from ...results.status import Status
from ...support.arrays import is_traced, stop_gradient
from ...support.checks import naming_contract
from ...support.host import numpy_call
from .fitted_positions import Candidate
from .scenarios import Link


class Group(NamedTuple):
    """Contracts that are priced under one model, by their places in the book."""

    model: Model
    link: Link
    contracts: Mapping[int, Contract]


class Linear(NamedTuple):
    """Coupons, and the bonds that they are valued by."""

    coupons: Coupons
    bonds: BondModel
    link: Link
    forecasts: Model | None  # the model of any floating rates


class SortedBook(NamedTuple):
    linear: list[Linear]
    candidates: list[Candidate]
    given_times: list[Array]  # all that the contracts state
    status: Status


def sorted_book(groups: Sequence[Group], given: Status) -> SortedBook:
    linear, candidates, times, statuses = [], [], [], [given]
    for model, link, contracts in groups:
        left = {n: x.remainder if isinstance(x, Seasoned) else x for n, x in contracts.items()}
        swaps = {place: x for place, x in left.items() if isinstance(x, AgreedSwap)}
        if swaps:
            with naming_contract(next(iter(swaps))):
                bonds = as_bond_model(model)
            coupons, status = _of_swaps(model, swaps)
            linear.append(Linear(coupons, bonds, link, model))
            times.append(coupons.periods)
            statuses.append(status)
        for place, contract in contracts.items():
            if place in swaps:
                continue
            with naming_contract(place):
                problem = Problem.of(model, contract)
            candidates.append(Candidate(problem, problem.contract.delivery(model), link, place))
            if is_traced(contract):
                times += _stated_times(stop_gradient(model), problem.contract)
    return SortedBook(linear, candidates, times, Status.joined(statuses))


def _of_swaps(model: Model, swaps: Mapping[int, AgreedSwap]) -> tuple[Coupons, Status]:
    tables, expected = swap_coupons(swaps)
    coupons = one_table(tables)
    # Those whose numbers are known were checked as they were made.
    conditions = [x for swap in swaps.values() if is_traced(swap) for x in swap.conditions()]
    last = numpy_call(np.max, stop_gradient(coupons.periods))
    status = Status.of([*conditions, *model._reaches("the contract's dates and payments", last)])
    return coupons, status.expecting(expected)


def _stated_times(model: Model, contract: Contract) -> list[Array | None]:
    """The model is fixed, since a dividend's time may be among an American's dates."""
    delivery = contract.delivery(model)
    return [
        contract.schedule(model),
        contract.terms(model).observations,
        delivery and delivery.times,
    ]
