"""An exposure needs all its contracts on the same paths, and so one model that holds them all."""

from collections.abc import Sequence

from ...contracts.contract import Contract
from ...contracts.restriction import by_restriction, holding_all
from ...models.bonds import has_own_discount
from ...models.hybrids.hybrid import Hybrid
from ...models.hybrids.parts import is_currency
from ...models.model import Model
from ...monte_carlo.exposure.scenarios import Link
from ...monte_carlo.exposure.sorting import Group


def whole_market(model: Model, book: Sequence[Contract]) -> tuple[Model, list[Group]]:
    """The model to simulate, and the contracts with the models that they are fitted under."""
    if not isinstance(model, Hybrid):
        model = model._calibrated()
        return model, [Group(model, Link(tuple(range(model._state_size))), dict(enumerate(book)))]
    restrictions = by_restriction(model, book)
    everything = holding_all(model, restrictions)
    whole = everything.model(model)._calibrated()
    names, groups = everything.names(whole), []
    for restriction, contracts in restrictions.items():
        own = restriction.model(model)._calibrated()
        exchange = tuple((names.index(name), power) for name, power in restriction.exchange)
        groups.append(Group(own, Link(_rows(restriction.names(own), names), exchange), contracts))
    _check_discounts(model, names, groups)
    return whole, groups


def _check_discounts(hybrid: Hybrid, names: Sequence[str], groups: Sequence[Group]) -> None:
    """All contracts share one discount, so what an asset adds to it must apply to them all."""
    for row, name in enumerate(names):
        part = hybrid.parts[name]
        is_own = isinstance(part, Model) and not is_currency(part) and has_own_discount(part)
        if is_own and not all(row in group.link.rows for group in groups):
            raise ValueError(
                f"Part {name!r} has a method discount of its own, which would also discount the "
                "contracts that do not read that part. Leave the method out, so that the part is "
                "discounted at its currency's rate, and use Defaultable for a default."
            )


def _rows(own: Sequence[str], whole: Sequence[str]) -> tuple[int, ...]:
    """Both name the part of each number in a state, and keep the order within a part."""
    rows = {name: [row for row, part in enumerate(whole) if part == name] for name in own}
    return tuple(rows[name].pop(0) for name in own)
