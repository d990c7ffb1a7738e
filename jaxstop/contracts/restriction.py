"""From a hybrid and a contract to the smallest model that prices it, in its own currency."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..market.curve import Curve
from ..models.hybrids.hybrid import Hybrid
from ..models.hybrids.joined_parts import JoinedParts, alone, joined_by
from ..models.hybrids.parts import Parts, Route, currency_of, is_currency, route
from ..models.hybrids.plan import Plan, plan_for
from ..models.model import Model
from ..models.staged import built_in
from ..support.checks import naming_contract, with_fields
from ..support.types import Tree
from .contract import Contract
from .on import On
from .seasoned import Seasoned, remainder_of
from .sheets.clauses import OnDefault
from .sheets.naming import Naming
from .sheets.outline import outline
from .sheets.parts_read import Reads, parts_read
from .sheets.term_sheet import TermSheet
from .swaps.bermudan_swaption import Swaption
from .swaps.swap import AgreedSwap


class Restriction(NamedTuple):
    """Contracts that have the same one can be priced as a book."""

    plan: Plan
    is_one_part: bool  # whether that part's own model will do
    exchange: Route  # for the price of the plan's currency in the first

    def model(self, hybrid: Hybrid) -> Model:
        if not self.is_one_part:
            return joined_by(self.plan, hybrid.parts, hybrid.correlation)
        part = alone(hybrid.parts, self.plan.members[0].name)
        assert isinstance(part, Model)
        return part

    def names(self, model: Model) -> tuple[str, ...]:
        """The part that each number in the model's state belongs to."""
        if isinstance(model, JoinedParts):
            return model.state_names
        return (self.plan.members[0].name,) * model._state_size


def restricted(hybrid: Hybrid, contract: Contract) -> tuple[Restriction, Contract]:
    """Also the contract as the restriction's model takes it."""
    parts = hybrid.parts
    own, contract = _unwrapped(hybrid, contract)
    currency = currency_of(parts, own[0]) if own else hybrid._currency
    sheet = remainder_of(contract)
    assets, reads = sum(_prices(parts, name) for name in own), Reads(set(), prices=True)
    if isinstance(sheet, TermSheet):
        # A sheet that has ended may still owe what a part's default would take.
        reads = parts_read([*sheet._owed, *outline(sheet)], parts, currency, assets)
    if isinstance(contract, Seasoned) and reads.prices:
        _check_fixings(contract, parts, own, assets)
    read = {*own, *reads.parts}
    # Bonds are priced from the leading prices.
    in_order = [name for name in dict.fromkeys([currency, *own, *parts]) if name in read]
    plan = plan_for(parts, hybrid.correlation, currency, in_order, own)
    foreign = tuple(x for x in in_order if x != currency and is_currency(parts[x]))
    is_one_part = not foreign and _needs_one_part(parts, plan)
    found = Restriction(plan, is_one_part, _exchange(hybrid, currency))
    if not isinstance(sheet, TermSheet):
        return found, contract
    prices = [x.name for x in plan.members if x.is_shown for _ in range(_prices(parts, x.name))]
    sheet = with_fields(sheet, _naming=Naming(tuple(prices), own, currency, foreign))
    _check_default(sheet, parts, prices)
    if not isinstance(contract, Seasoned):
        return found, sheet
    # The model may have more prices than the fixings, which have been checked against `s.prices`.
    return found, dataclasses.replace(contract, remainder=sheet, assets=None)


def by_restriction(
    hybrid: Hybrid, book: Sequence[Contract]
) -> dict[Restriction, dict[int, Contract]]:
    """The contracts that have each restriction, by their places in the book."""
    groups: dict[Restriction, dict[int, Contract]] = {}
    # A book may have thousands of swaps, whose restriction follows from their currency alone.
    swaps: dict[tuple[str, ...], dict[int, Contract]] = {}
    for place, contract in enumerate(book):
        names, own = (
            (contract.names, contract.contract) if isinstance(contract, On) else ((), contract)
        )
        is_swap = isinstance(remainder_of(own), AgreedSwap)
        if is_swap and names in swaps:
            swaps[names][place] = own
            continue
        with naming_contract(place):
            restriction, own = restricted(hybrid, contract)
        groups.setdefault(restriction, {})[place] = own
        if is_swap:
            swaps[names] = groups[restriction]
    return groups


def holding_all(hybrid: Hybrid, restrictions: Collection[Restriction]) -> Restriction:
    """The smallest model in the first currency that has all their parts and exchange rates."""
    needed = {member.name for own in restrictions for member in own.plan.members}
    needed |= {name for own in restrictions for name, _ in own.exchange}
    names = [name for name in hybrid.parts if name in needed]
    plan = plan_for(hybrid.parts, hybrid.correlation, hybrid._currency, read=names, own=names)
    return Restriction(plan, _needs_one_part(hybrid.parts, plan), ())


def on_its_parts(model: Tree, contract: Contract) -> tuple[Tree | Model, Contract]:
    """Both as they are, unless the model is a hybrid."""
    if not isinstance(model, Hybrid) or not isinstance(contract, Contract):
        return model, contract
    restriction, own = restricted(model, contract)
    return restriction.model(model), own


def _unwrapped(hybrid: Hybrid, contract: Contract) -> tuple[tuple[str, ...], Contract]:
    """The parts that a contract is on, and what is written on them."""
    names, contract = (
        (contract.names, contract.contract) if isinstance(contract, On) else ((), contract)
    )
    _check_names(hybrid.parts, names)
    own = remainder_of(contract)
    if isinstance(own, AgreedSwap | Swaption):
        if names and not is_currency(hybrid.parts[names[0]]):
            raise ValueError(f"A swap or a swaption must be on a currency; got {names[0]!r}.")
        return names or (hybrid._currency,), contract
    if not names and not isinstance(own, TermSheet):
        raise ValueError(
            f"Under a Hybrid, a {type(own).__name__} must say which part it is on. Write "
            f"jaxstop.on(name, contract), with one of {list(hybrid.parts)}."
        )
    return names, contract


def _check_names(parts: Parts, names: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in parts]:
        raise ValueError(f"The contract is on {unknown[0]!r}, but the parts are {list(parts)}.")
    currencies = {currency_of(parts, name) for name in names}
    if len(names) > 1 and (len(currencies) > 1 or currencies & set(names)):
        raise ValueError(
            f"A contract on several parts needs assets of one currency; got {list(names)}. Write a "
            "TermSheet that reads each as s[name]."
        )


def _prices(parts: Parts, name: str) -> int:
    part = parts[name]
    return part.assets if isinstance(part, Model) and is_currency(part) else 1


def _needs_one_part(parts: Parts, plan: Plan) -> bool:
    """A user's own model is promised a number for its rate, and may not take a curve."""
    member, *others = plan.members
    if others or member.quanto or member.currency != plan.currency:
        return False
    part = parts[member.name]
    is_users = isinstance(part, Model) and built_in(part) is None
    return not (is_users and any(isinstance(parts[name], Curve) for name in plan.others))


def _exchange(hybrid: Hybrid, currency: str) -> Route:
    if (found := route(hybrid.parts, currency, hybrid._currency)) is None:
        raise ValueError(
            f"The contract pays in {currency!r}, which no exchange rate changes into "
            f"{hybrid._currency!r}. Add a part such as BlackScholes(spot, "
            f"rate={hybrid._currency!r}, volatility=0.1, dividend_yield={currency!r})."
        )
    return found


def _check_fixings(contract: Seasoned, parts: Parts, own: tuple[str, ...], assets: int) -> None:
    if set(contract.columns) & set(parts) and contract.columns != own:
        raise ValueError(
            f"The contract is on {list(own)}, but was seasoned on the columns "
            f"{list(contract.columns)}. Write seasoned(on(name, contract), elapsed, fixings), "
            "which picks its columns by name."
        )
    contract.check_assets(assets)


def _check_default(sheet: TermSheet, parts: Parts, simulated: Sequence[str]) -> None:
    risky = [name for name, x in parts.items() if isinstance(x, Model) and x._default is not None]
    has_clause = any(isinstance(entry.clause, OnDefault) for entry in outline(sheet))
    if has_clause and risky and not set(risky) & set(simulated):
        raise ValueError(
            "The sheet has an OnDefault, but does not say whose default it is. Write "
            f"jaxstop.on(name, sheet), with one of {risky}."
        )
