"""What a price that is paid later is worth now, where that follows from the state alone."""

from typing import NamedTuple

from ..market.curve import Curve, asset_shape
from ..support.checks import with_fields
from ..support.host import entries_of
from .bonds import BondModel, KnownRates, bonds_of, has_own_discount
from .hybrids.joined_parts import JoinedParts
from .model import Model
from .staged import built_in


class Carry(NamedTuple):
    """It is worth today's price times a bond: one at a stock's yield, or of a foreign currency."""

    bonds: BondModel
    rows: tuple[int, ...]  # of the model's state, that the bonds are priced from


def discounting_bonds(model: Model) -> BondModel | None:
    """Bonds that are the mean of the model's discount; None if a user has written that."""
    if isinstance(model, JoinedParts):
        is_known = not any(map(has_own_discount, model._simulated.values()))
        return model.bonds_in(model.plan.currency) if is_known else None
    return None if has_own_discount(model) else bonds_of(model)


def carry_of(model: Model, asset: int) -> Carry | None:
    if not isinstance(model, JoinedParts):
        return _at_its_yield(model, asset, asset)
    name = model.price_names[asset]
    (member,) = (x for x in model.plan.members if x.name == name)
    own = _at_its_yield(model.price_owners[asset], 0, asset)
    if own is None or member.currency != model.plan.currency:
        return None
    rows = tuple(row for row, part in enumerate(model.state_names) if part == member.bought)
    return own if member.bought is None else Carry(model.bonds_in(member.bought), rows or own.rows)


def _at_its_yield(model: Model, column: int, row: int) -> Carry | None:
    plain = built_in(model)
    if plain is None or not plain._is_a_stock or plain._dividend_times is not None:
        return None
    yields = plain._field("dividend_yield", "step")
    if isinstance(yields, Curve) and asset_shape(yields):
        yields = with_fields(yields, values=entries_of(yields.values, (..., column)))
    elif asset_shape(yields):
        yields = entries_of(yields, column)
    return Carry(KnownRates(yields), (row,))
