"""What each clause does to a path's ledger."""

import abc
from typing import NamedTuple, TypeAlias, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...backend.interpreter import on_paths
from ...backend.staging import Staged
from ...payoffs.payoff import Prices
from ...support.arrays import pick
from ..action import NOBODY
from .expressions import PHASE, Expression
from .timeline import Timetable
from .tracks import TrackValues

# Staging turns every expression but a number into a function of arrays.
Formula: TypeAlias = Expression | Staged


class Moment(NamedTuple):
    """One time of the timetable, and the prices then."""

    row: Timetable
    prices: Prices


class Ledger(NamedTuple):
    """The contract on each path, in one mode, part of the way through a time's clauses."""

    tracks: TrackValues
    grid: Array | int
    is_live: Array | bool = True
    cash: Array | float = 0.0


class Rule(eqx.Module):
    column: int = eqx.field(static=True)  # of the timetable
    phase: int | None = eqx.field(static=True)  # in which it applies; None for any
    is_watched: bool = eqx.field(static=True)  # whether it is ever due between two dates

    @abc.abstractmethod
    def applied(self, moment: Moment, ledger: Ledger) -> Ledger: ...

    @property
    def formulas(self) -> list[Formula]:
        return jax.tree.leaves(self, lambda node: isinstance(node, Formula))

    def _applies(self, moment: Moment, ledger: Ledger, grid: Array | int = 0) -> Bool[Array, "..."]:
        is_due = moment.row.is_due[self.column, grid]
        return is_due if self.phase is None else is_due & (ledger.tracks[PHASE][0] == self.phase)

    def value(self, formula: Formula, moment: Moment, ledger: Ledger, where: Array | bool) -> Array:
        """It is used only `where` that holds, and the contract is still live."""
        row, column = moment.row, self.column
        if isinstance(formula, Expression):
            assert isinstance(formula.value, jax.Array)
            return pick(formula.value, row.indices[column]) if formula.value.ndim else formula.value
        inputs = formula, row.own_times[column], row.times, moment.prices, [*ledger.tracks.values()]
        formula, time, now, prices, tracks = _deaf_unless(row.is_due[column, 0], inputs)
        shared = time, row.indices[column], now
        return on_paths(formula, shared, prices, *tracks, matters=where & ledger.is_live)

    def _paying(self, formula: Formula, moment: Moment, ledger: Ledger, where: Array) -> Ledger:
        amount = self.value(formula, moment, ledger, where)
        if moment.row.weights is not None:
            amount *= moment.row.weights[self.column]
        return ledger._replace(cash=ledger.cash + jnp.where(where & ledger.is_live, amount, 0))


def _deaf_unless(is_due: Bool[Array, ""], inputs: tuple) -> tuple:
    """At a time that is not its own a function may give NaN, which must not reach a gradient."""

    def guarded(leaf: Array) -> Array:
        is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(is_due, leaf, jax.lax.stop_gradient(leaf)) if is_real else leaf

    return jax.tree.map(guarded, inputs)


class Payment(Rule):
    amount: Formula

    def applied(self, moment: Moment, ledger: Ledger) -> Ledger:
        return self._paying(self.amount, moment, ledger, self._applies(moment, ledger))


class Update(Rule):
    """It goes on after the contract's end, so that the memory does not depend on the mode."""

    name: str = eqx.field(static=True)
    update: Formula

    def applied(self, moment: Moment, ledger: Ledger) -> Ledger:
        applies, old = self._applies(moment, ledger), ledger.tracks[self.name]
        new = self.value(self.update, moment, ledger, applies)
        value = jnp.where(applies, new.astype(old.dtype), old)
        return ledger._replace(tracks=ledger.tracks | {self.name: value})


class Departure(Rule):
    """A trigger if nobody decides, and otherwise a right."""

    when: Formula | None
    pays: Formula
    decider: int = eqx.field(static=True)
    is_anytime: bool = eqx.field(static=True)
    enters: int | None = eqx.field(static=True)  # a phase; None ends the contract
    inner: int = eqx.field(static=True)  # how many of the next rules belong to that phase

    def applied(self, moment: Moment, ledger: Ledger) -> Ledger:
        """A right is passed over."""
        if self.decider != NOBODY:
            return ledger
        return self.taken(moment, ledger, self.is_open(moment, ledger))

    def is_open(self, moment: Moment, ledger: Ledger) -> Bool[Array, "..."]:
        applies = self._is_due(moment, ledger)
        if self.when is None:
            return applies
        return applies & self.value(self.when, moment, ledger, applies).astype(bool)

    def taken(self, moment: Moment, ledger: Ledger, where: Array | None = None) -> Ledger:
        """Without `where`, a right is tried out on all paths."""
        is_paid = self._is_due(moment, ledger) if where is None else where
        ledger = self._paying(self.pays, moment, ledger, is_paid)
        if self.enters is None:
            return ledger._replace(is_live=False if where is None else ledger.is_live & ~where)
        phase = jnp.where(True if where is None else where, self.enters, ledger.tracks[PHASE])
        return ledger._replace(tracks=ledger.tracks | {PHASE: phase})

    def _is_due(self, moment: Moment, ledger: Ledger) -> Bool[Array, "..."]:
        return self._applies(moment, ledger, ledger.grid if self.is_anytime else 0)


def is_right(rule: Rule) -> TypeGuard[Departure]:
    return isinstance(rule, Departure) and rule.decider != NOBODY
