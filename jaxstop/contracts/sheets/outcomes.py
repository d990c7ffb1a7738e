"""Apply a sheet's rules in their order, and list the choices that they leave."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ...backend.fusion import out_of_place
from ..action import NOBODY
from .expressions import PHASE
from .rules import Departure, Ledger, Moment, Rule, Update, is_right


class Outcome(NamedTuple):
    """One way in which a time can pass."""

    ledger: Ledger
    allowed: Array | bool = True
    decider: int = NOBODY


def passed(rules: Sequence[Rule], moment: Moment, ledger: Ledger) -> Ledger:
    """The ledger after the rules, if no right is used."""
    for rule in rules:
        ledger = rule.applied(moment, ledger)
    return ledger


def passed_in_turn(
    rules: Sequence[Rule], moments: Moment, discounts: Array, start: Ledger
) -> Ledger:
    """`passed`, for the end of each of some steps. Its cash is discounted to their start.

    What no rule changes stays out of the loop, and comes back as the object that it was.
    """
    shape, departures = moments.prices.shape[2:], [x for x in rules if isinstance(x, Departure)]
    names = {rule.name for rule in rules if isinstance(rule, Update)}
    names |= {PHASE for rule in departures if rule.enters is not None}
    may_end = any(rule.enters is None for rule in departures)
    may_pay = not all(isinstance(rule, Update) for rule in rules)

    def changing(ledger: Ledger, cash: Array | float) -> PyTree:
        tracks = {
            x: jnp.broadcast_to(ledger.tracks[x], (len(start.tracks[x]), *shape)) for x in names
        }
        is_live = jnp.broadcast_to(ledger.is_live, shape) if may_end else None
        return tracks, is_live, jnp.zeros(shape) + cash if may_pay else None

    def whole(tracks: PyTree, is_live: Array | None, cash: Array | None) -> Ledger:
        is_still_live = start.is_live if is_live is None else is_live
        paid = start.cash if cash is None else cash
        return Ledger(start.tracks | tracks, start.grid, is_still_live, paid)

    def visit(carry: PyTree, step: tuple[Moment, Array]) -> tuple[PyTree, None]:
        before, discount = whole(*carry[0]), carry[1] * step[1]
        after = passed(rules, step[0], before._replace(cash=0.0))
        return (changing(after, before.cash + discount * after.cash), discount), None

    first = changing(start, start.cash), jnp.ones_like(discounts[0])
    return whole(
        *lax.scan(functools.partial(out_of_place, visit), first, (moments, discounts))[0][0]
    )


def outcomes(rules: Sequence[Rule], moment: Moment, ledger: Ledger) -> list[Outcome]:
    """Going on, and then each right from the last to the first, as the Bellman step wants them."""
    chosen: list[Outcome] = []
    for place, rule in enumerate(rules, 1):
        if is_right(rule):
            allowed = rule.is_open(moment, ledger) & ledger.is_live
            inner = rules[place : place + rule.inner]
            used = outcomes(inner, moment, rule.taken(moment, ledger))
            # The other party's rights in the inner sheet are never due at the same time.
            chosen[:0] = [
                Outcome(x.ledger, allowed & x.allowed, rule.decider)
                for x in used
                if x.decider in (NOBODY, rule.decider)
            ]
        ledger = rule.applied(moment, ledger)
    return [Outcome(ledger), *chosen]


def rights_used(rules: Sequence[Rule], decider: int | None = None) -> list[int]:
    """For each of the `outcomes` but the first, the column of the last right that it uses."""
    found: list[int] = []
    for place, rule in enumerate(rules, 1):
        if is_right(rule) and decider in (None, rule.decider):
            found[:0] = [rule.column, *rights_used(rules[place : place + rule.inner], rule.decider)]
    return found
