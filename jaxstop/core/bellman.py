"""The Bellman step: the one place where an action is chosen.

The fit, the valuation, the dual and the Greeks all decide here. For plain stopping it is the
paper's v = max(f, c), equation (3.5).
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..contracts.action import NOBODY, Action, ByMode, decided_by


class Comparison(NamedTuple):
    """An action set against the best of those before it."""

    margin: ByMode  # by how much the decider prefers it
    is_contested: Bool[Array, "modes *paths"]  # whether the margin decides
    wins: Bool[Array, "modes *paths"]
    decider: int


class Decision(NamedTuple):
    """What is done in each mode on each path: the last action to win, or else the first."""

    actions: tuple[Action, ...]
    comparisons: tuple[Comparison, ...]  # one for each action but the first
    holding: ByMode  # the worth of the first action
    value: ByMode  # the best worth of any action that is allowed

    @property
    def acts(self) -> Bool[Array, "modes *paths"]:
        """Whether another action than the first is taken."""
        wins = (comparison.wins for comparison in self.comparisons)
        return functools.reduce(operator.or_, wins, jnp.zeros(self.value.shape, bool))

    def paying(self, actions: tuple[Action, ...]) -> "Decision":
        """The same choices, among actions that differ only in what they lead to or pay."""
        pairs = zip(actions, self.actions, strict=True)
        return self._replace(actions=tuple(action._as_chosen(chosen) for action, chosen in pairs))

    def left_to(self, decider: int) -> tuple[Action, ...]:
        """The actions that one party faces, if the other keeps to its choices here."""
        first, *others = self.actions
        return first, *(
            action
            if comparison.decider == decider
            else decided_by(NOBODY, dataclasses.replace(action, allowed=comparison.wins))
            for action, comparison in zip(others, self.comparisons, strict=True)
        )

    def chosen(self, by_action: Sequence[Array | float]) -> Array | float:
        """Of one figure for each action, that of the action which is taken."""
        found, *others = by_action
        for other, comparison in zip(others, self.comparisons, strict=True):
            found = jnp.where(comparison.wins, other, found)
        return found

    def realised(self, later: ByMode) -> ByMode:
        """The chosen action's cash, plus what is collected `later` in the mode it leads to."""
        return jnp.asarray(self.chosen([action.worth(later) for action in self.actions]))

    def carry_forward(
        self, position: ByMode, taking: Callable[[Comparison, ByMode], tuple[ByMode, ByMode | int]]
    ) -> tuple[ByMode, ByMode, ByMode]:
        """The transpose of `realised`: the cash, the next position, and the part of it that acts.

        `taking` gives the part of a position that takes an action, and any correction to its cash.
        """
        (first, *others), remaining = self.actions, position
        cash = following = jnp.zeros_like(position)
        for action, comparison in reversed(list(zip(others, self.comparisons, strict=True))):
            part, correction = taking(comparison, remaining)
            cash += part * action.cash + correction
            following, remaining = following + action.lead_on(part), remaining - part
        cash += remaining * first.cash
        return cash, following + first.lead_on(remaining), position - remaining


def bellman(
    actions: tuple[Action, ...], continuation: ByMode, holding_bonus: Array | None = None
) -> Decision:
    """Set each action in turn against the best of those before it, by cash and continuation value.

    A holder takes the greater and an issuer the lesser, so a later action's decider moves first.
    `holding_bonus` is added to the first action's worth wherever there is a choice.
    """
    actions = tuple(action._given(continuation) for action in actions)
    (first, *others), shape = actions, continuation.shape
    holding = first.worth(continuation)
    if holding_bonus is not None:
        holding += jnp.where(has_choice(actions), holding_bonus, 0)
    value, has_value = holding, jnp.broadcast_to(first.allowed, shape)
    best, has_best = value, has_value
    comparisons = []
    for action in others:
        worth, is_open = action.worth(continuation), _is_open(action)
        sign, is_forced = action._decider, action._decider == NOBODY
        margin = sign * (worth - best)
        wins = is_open & ((margin > 0) | ~has_best | is_forced)
        comparisons.append(Comparison(margin, is_open & has_best, wins, sign))
        best, has_best = jnp.where(wins, worth, best), has_best | is_open
        # An action that cannot pay off is never taken, but a true value is no worse than it.
        is_better = action.allowed & ((sign * (worth - value) > 0) | ~has_value | is_forced)
        value, has_value = jnp.where(is_better, worth, value), has_value | action.allowed
    return Decision(actions, tuple(comparisons), holding, value)


def has_choice(actions: tuple[Action, ...]) -> Bool[Array, "..."]:
    """Where an action other than the first could be taken."""
    return functools.reduce(operator.or_, map(_is_open, actions[1:]), jnp.array(False))


def _is_open(action: Action) -> Bool[Array, "..."]:
    return jnp.logical_and(action.allowed, action.may_pay_off)
