"""What can be done on a date, what it pays, and where it leads. The recursions know no more."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.rows import add_rows, row_sum, take_rows
from ..support.arrays import Count, EitherArray, Index, Scalar, Values, by_row
from ..support.checks import as_count
from .payoffs import Memory, Payoff, Prices

ByMode: TypeAlias = Float[Array, "modes *paths"]
# What the terms read off the paths on a date. The regressions take the first for the payoff.
Amounts: TypeAlias = tuple[Float[Array, "*paths"], ...]

# The mode of a contract that is over, and worth nothing more.
ENDED = -1


class Date(NamedTuple):
    number: Index
    is_last: Bool[Array, ""]


class Action(NamedTuple):
    """One thing to do on a date. Its cash and its flags broadcast against (modes, *paths)."""

    # Paid to the holder, and of either sign.
    cash: Array | float = 0.0
    # `ENDED`; or for each mode the one that follows it, which may be `ENDED`; None keeps the mode.
    next_mode: EitherArray | int | None = None
    allowed: EitherArray | bool = True
    # False where it cannot beat the first action. A poor fit then never takes it by mistake, and
    # the upper bound needs no inner paths.
    may_pay_off: EitherArray | bool = True

    def worth(self, later: ByMode) -> ByMode:
        """For each mode, the cash and the value of the mode that follows."""
        return self.cash + self.following(later)

    def following(self, later: ByMode) -> ByMode:
        """For each mode, the value of the mode that follows."""
        return self._moved(take_rows, later)

    def lead_on(self, weights: ByMode) -> ByMode:
        """Move each mode's weight to the mode that follows: the transpose of `following`."""
        return self._moved(add_rows, weights)

    def _moved(self, move: Callable[[Array, Array], Array], rows: ByMode) -> ByMode:
        if self.next_mode is None:
            return rows
        if isinstance(self.next_mode, int) and self.next_mode == ENDED:
            return jnp.zeros_like(rows)
        return move(rows, jnp.broadcast_to(self.next_mode, len(rows)))


HOLD = Action()


def by_mode(vector: Values, amount: Array) -> Values:
    """Align one entry a mode with an amount on paths."""
    return by_row(vector, amount[None])


class Terms(eqx.Module):
    """A contract as a few modes, such as the rights left, and the actions that move between them.

    Its `payoff` keeps the memory of the path, and may end the contract at a barrier.
    """

    payoff: eqx.AbstractVar[Payoff]
    # An issuer takes the action that is worth least to the holder.
    issuer_decides: ClassVar[bool] = False
    # Whether all that it pays is its first amount, which the holder may take on any date.
    is_option: ClassVar[bool] = False
    # Whether reaching a continuous barrier pays the first amount there.
    pays_at_barrier: ClassVar[bool] = False

    @abc.abstractmethod
    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        """All that can be done on a date. The first is to go on, and wins a tie."""

    def amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        """All that `actions` needs of the paths. A fit stores these and never the state."""
        return (self.payoff.amount(time, prices, memory),)

    @property
    def modes(self) -> int:
        return 1

    @property
    def grids(self) -> int:
        """On how many grids of dates it is valued side by side. Mode k is today's on grid k."""
        return 1

    def with_grids(self, count: int) -> "Terms":
        """On this many grids, if it has more than one."""
        return self

    def by_grid(self, amounts: ByMode) -> Float[Array, "grids *paths"]:
        """The total over each grid's modes."""
        return row_sum(amounts)[None]

    def mode_with(self, rights: Count) -> int:
        """The mode in which this many rights are left and ready for use."""
        return as_count("rights", rights, 1, 1) - 1

    def padded(self, length: int) -> "Terms":
        """With arrays that have an entry a date this long, nearby schedules share a program."""
        return eqx.tree_at(lambda terms: terms.payoff, self, self.payoff.padded(length))

    def staged(self, assets: int) -> "Terms":
        return eqx.tree_at(lambda terms: terms.payoff, self, self.payoff.staged(assets))


class Exercise(Terms):
    """An option: nobody exercises at a loss, so its payoff is never negative."""

    is_option: ClassVar[bool] = True

    def amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        return (jnp.maximum(self.payoff.amount(time, prices, memory), 0),)


class SingleExercise(Exercise):
    """Plain optimal stopping."""

    payoff: Payoff

    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        (payoff,) = amounts
        return HOLD, Action(payoff, ENDED, may_pay_off=payoff > 0)
