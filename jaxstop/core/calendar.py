"""A contract's own dates among others, on which it is only looked at."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..contracts.action import Action, Between, OnEachPath
from ..contracts.terms import Amounts, Date, Terms
from ..support.arrays import namespace, pick
from ..support.host import numpy_unless_traced
from ..support.maths import by_row
from ..support.types import EitherArray, Index, Scalar


class Calendar(eqx.Module):
    """On an idle date nothing is decided, paid, remembered or knocked out."""

    own_dates: Float[Array, " own"]  # padded with the last
    last: Int[Array, ""]  # the index of the last real one
    # For each date of a schedule:
    numbers: Int[Array, " dates"]  # the index of the own date that it is, or that comes next
    is_own: Bool[Array, " dates"]

    def payoff_time(self, date: Index) -> Scalar:
        """A payoff need mean nothing between its dates, so an idle date reads the next one's."""
        return pick(self.own_dates, pick(self.numbers, date))

    def actions(self, terms: Terms, date: Index, amounts: Amounts) -> tuple[Action, ...]:
        number, is_own = pick((self.numbers, self.is_own), date)
        first, *others = terms.actions(Date(number, number >= self.last), amounts)
        closed = (dataclasses.replace(x, allowed=x.allowed & is_own) for x in others)
        return _holding_unless(is_own, first, terms.modes), *closed


def _holding_unless(is_own: Array, action: Action, modes: int) -> Action:
    following, same = action.next_mode, jnp.arange(modes)
    if isinstance(following, Between):
        below, above = (jnp.where(is_own, modes, same) for modes in following[:2])
        following = Between(below, above, following.share)
    elif isinstance(following, OnEachPath):
        following = OnEachPath(jnp.where(is_own, following.modes, by_row(same, following.modes)))
    elif following is not None:
        following = jnp.where(is_own, following, same)
    return Action(jnp.where(is_own, action.cash, 0), following, action.allowed | ~is_own)


@numpy_unless_traced
def calendar_of(own_dates: EitherArray, dates: EitherArray, length: int) -> Calendar:
    """`dates` hold all the own ones. Of equal dates the last counts. All is padded to `length`."""
    xp, last = namespace(own_dates, dates), len(own_dates) - 1
    passed = xp.searchsorted(own_dates, dates, side="right")
    is_own = (own_dates[xp.maximum(passed - 1, 0)] == dates) & xp.append(xp.diff(dates) > 0, True)
    numbers, extra = xp.minimum(passed - is_own, last), (0, length - len(dates))
    return Calendar(
        xp.pad(own_dates, (0, length - len(own_dates)), "edge"),
        xp.asarray(last, xp.int32),
        xp.pad(numbers, extra, "edge"),
        xp.pad(is_own, extra),
    )
