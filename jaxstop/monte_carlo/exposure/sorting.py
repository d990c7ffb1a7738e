"""Sort a book into the contracts that can be valued exactly, and those that need a regression."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from ...contracts.contract import Contract
from ...contracts.coupons import Coupons, fixed_payments, one_table, swap_coupons
from ...contracts.seasoned import age_of, remainder_of
from ...contracts.sheets.linear_payments import linear_payments
from ...contracts.sheets.term_sheet import TermSheet
from ...contracts.swaps.swap import AgreedSwap
from ...contracts.swaps.swap_value import as_bond_model
from ...models.bonds import BondModel
from ...models.carry import carry_of, discounting_bonds
from ...models.hybrids.joined_parts import JoinedParts
from ...models.model import Model
from ...problem import Problem
from ...results.status import Status
from ...support.arrays import is_traced, stop_gradient
from ...support.checks import naming_contract
from ...support.host import entries_of, numpy_call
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
    age: float  # of the oldest contract


class SortedBook(NamedTuple):
    linear: list[Linear]
    candidates: list[Candidate]
    given_times: list[Array | None]  # that the contracts state, as far as any may be traced
    statuses: list[Status]


def sorted_book(groups: Sequence[Group], given: Status) -> SortedBook:
    book = SortedBook([], [], [], [given])
    for group in groups:
        left = {place: remainder_of(contract) for place, contract in group.contracts.items()}
        if swaps := {place: x for place, x in left.items() if isinstance(x, AgreedSwap)}:
            _add_swaps(book, group, swaps)
        _add_others(book, group, [place for place in left if place not in swaps])
    return book


def _age(group: Group, places: Iterable[int]) -> float:
    return max((age_of(group.contracts[place]) for place in places), default=0.0)


def _add_swaps(book: SortedBook, group: Group, swaps: Mapping[int, AgreedSwap]) -> None:
    with naming_contract(next(iter(swaps))):
        bonds = as_bond_model(group.model)
    tables, conditions, expected = swap_coupons(swaps)
    coupons = one_table(tables)
    last = numpy_call(np.max, stop_gradient(coupons.periods))
    reached = group.model._reaches("the contract's dates and payments", last)
    book.linear.append(Linear(coupons, bonds, group.link, group.model, _age(group, swaps)))
    book.given_times.append(coupons.periods)
    book.statuses.append(Status.of([*conditions, *reached]).expecting(expected))


def _add_others(book: SortedBook, group: Group, places: Sequence[int]) -> None:
    model, link, contracts = group
    # By the asset in whose shares they are paid, with None for cash.
    tables: dict[int | None, list[Coupons]] = collections.defaultdict(list)
    for place in places:
        with naming_contract(place):
            problem = Problem.of(model, contracts[place])
        if is_traced(problem.contract):
            book.given_times.extend(_stated_times(stop_gradient(model), problem.contract))
        payments = _linear_payments(group, remainder_of(problem.contract), place)
        if payments is None:
            book.candidates.append(
                Candidate(problem, problem.contract.delivery(model), link, place)
            )
            continue
        book.statuses.append(problem.status)
        for asset, coupons in payments:
            tables[asset].append(coupons)
    age = _age(group, places)
    for asset, own in tables.items():
        unit = _unit(group, asset)
        assert unit is not None
        book.linear.append(Linear(one_table(own), *unit, None, age))


def _linear_payments(
    group: Group, contract: Contract, place: int
) -> list[tuple[int | None, Coupons]] | None:
    """None unless all that the contract pays can be valued by bonds."""
    clauses = linear_payments(contract, group.model) if isinstance(contract, TermSheet) else None
    if not clauses:
        return None
    payments = list[tuple[int | None, Coupons]]()
    for times, cash, shares in clauses:
        payments.append((None, fixed_payments(place, times, cash)))
        for asset in range(group.model.assets) if shares is not None else ():
            own: PyTree = entries_of(shares, (..., asset))
            payments.append((asset, fixed_payments(place, times, own)))
    assets = {asset for asset, _ in payments}
    return payments if all(_unit(group, asset) for asset in assets) else None


def _unit(group: Group, asset: int | None) -> tuple[BondModel, Link] | None:
    """What values a later payment in shares of an asset, or in cash, if anything does."""
    model, link = group.model, group.link
    if asset is None:
        bonds = discounting_bonds(model)
        return None if bonds is None else (bonds, link._replace(rows=_rows_of_rates(model, link)))
    if (carry := carry_of(model, asset)) is None:
        return None
    rows = tuple(link.rows[row] for row in carry.rows)
    return carry.bonds, Link(rows, (*link.exchange, (link.rows[asset], 1)))


def _rows_of_rates(model: Model, link: Link) -> tuple[int, ...]:
    """A sheet that asks for no bond may not have its currency's rates among its prices."""
    if not isinstance(model, JoinedParts):
        return link.rows
    parts = zip(link.rows, model.state_names, strict=True)
    return tuple(row for row, part in parts if part == model.plan.currency) or link.rows


def _stated_times(model: Model, contract: Contract) -> list[Array | None]:
    """The model is fixed, since a dividend's time may be among an American's dates."""
    delivery = contract.delivery(model)
    return [
        contract.schedule(model),
        contract.terms(model).observations,
        None if delivery is None else delivery.times,
    ]
