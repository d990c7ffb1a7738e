"""What can be done on a date, what it pays, and where it leads. The recursions know no more."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..backend.rows import add_on_each_path, add_rows, row_sum, take_on_each_path, take_rows
from ..support.arrays import Count, EitherArray, Flag, Index, Scalar, Values, by_row
from ..support.checks import as_count
from .payoffs import Memory, Payoff, Prices

ByMode: TypeAlias = Float[Array, "modes *paths"]
# What the terms read off the paths on a date. The regressions take the first for the payoff.
Amounts: TypeAlias = tuple[Float[Array, "*paths"], ...]

# The mode of a contract that is over, and worth nothing more. No slip of arithmetic leads to it.
ENDED = -(2**30)


class Date(NamedTuple):
    number: Index
    is_last: Bool[Array, ""]


class Between(NamedTuple):
    """Where an action leads if that is no one mode: a share goes to the upper of two."""

    below: Int[Array, " modes"]
    above: Int[Array, " modes"]
    share: Float[Array, " modes"]

    def of(self, rows: Float[Array, "rows *paths"]) -> ByMode:
        """Interpolate between the rows."""
        below, above = take_rows(rows, self.below), take_rows(rows, self.above)
        return below + by_row(self.share, rows) * (above - below)


class OnEachPath(NamedTuple):
    """Where an action leads if that differs from path to path."""

    modes: Int[Array, "modes *paths"]


class Action(eqx.Module):
    """One thing that can be done on a date.

    **Arguments:**

    - `cash`: what it pays the holder, of either sign.
    - `next_mode`: the mode that follows, or `ENDED`. None keeps the mode.
    - `allowed`: whether it may be taken.
    - `may_pay_off`: False where it is known not to beat the first action. A poor fit then never
      takes it by mistake, and the upper bound is quicker.
    """

    # Inside the package one action stands for all modes and paths. Its cash and its flags then
    # broadcast against (modes, *paths), and `next_mode` against (modes,).
    cash: EitherArray | float = 0.0
    next_mode: EitherArray | int | Between | OnEachPath | None = None
    allowed: EitherArray | bool = True
    may_pay_off: EitherArray | bool = True

    def worth(self, later: ByMode) -> ByMode:
        """For each mode, the cash and the value of the mode that follows."""
        return self.following(later) + self.cash

    def following(self, later: ByMode) -> ByMode:
        """For each mode, the value of the mode that follows."""
        if isinstance(self.next_mode, Between):
            return self.next_mode.of(later)
        if isinstance(self.next_mode, OnEachPath):
            return take_on_each_path(later, self.next_mode.modes)
        return _moved(take_rows, later, self.next_mode)

    def lead_on(self, weights: ByMode) -> ByMode:
        """Move each mode's weight to the mode that follows: the transpose of `following`."""
        if isinstance(self.next_mode, Between):
            below, above, share = self.next_mode
            upper = by_row(share, weights) * weights
            return add_rows(weights - upper, below) + add_rows(upper, above)
        if isinstance(self.next_mode, OnEachPath):
            return add_on_each_path(weights, self.next_mode.modes)
        return _moved(add_rows, weights, self.next_mode)

    def _given(self, continuation: ByMode) -> "Action":
        """The action with anything that it leaves open settled for the best."""
        return self

    def _as_chosen(self, chosen: "Action") -> "Action":
        """The action with anything that it leaves open settled as it is in `chosen`."""
        return self


def _moved(
    move: Callable[[Array, Array], Array], rows: ByMode, next_mode: EitherArray | int | None
) -> ByMode:
    if next_mode is None:
        return rows
    if isinstance(next_mode, int) and next_mode == ENDED:
        return jnp.zeros_like(rows)
    return move(rows, jnp.broadcast_to(next_mode, len(rows)))


HOLD = Action()


def by_mode(vector: Values, amount: Array) -> Values:
    """Align one entry a mode with an amount on paths."""
    return by_row(vector, amount[None])


class Terms(eqx.Module):
    """A contract as a few modes, such as the rights left, and the actions that move between them.

    Its `payoff` keeps the memory of the path, and may end the contract at a barrier.
    """

    payoff: eqx.AbstractVar[Payoff]
    # Whether all that it pays is its first amount, which the holder may take on any date.
    is_option: ClassVar[bool] = False
    # Whether all its cash is in proportion to its amounts, so that they may be in any units.
    pays_only_amounts: ClassVar[bool] = False
    # Whether the first action can be taken in the first mode up to the last date.
    has_european: ClassVar[bool] = True
    # Whether a price gives the expected level and cash flow by date.
    has_profile: ClassVar[bool] = True
    # Whether reaching a continuous barrier pays the first amount there.
    pays_at_barrier: ClassVar[bool] = False

    @abc.abstractmethod
    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        """All that can be done on a date. The first is to go on, and wins a tie."""

    def amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        """All that `actions` needs of the paths. A fit stores these and never the state."""
        return (self.payoff.amount(time, prices, memory),)

    def smooth_amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        """Amounts that lead to the same values, without any kink that a choice puts back."""
        return self.amounts(time, prices, memory)

    def probed_amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        """Amounts with all the jumps of what the actions pay, and with no other symmetry."""
        return self.amounts(time, prices, memory)

    @property
    def issuer_decides(self) -> bool:
        """An issuer takes the action that is worth least to the holder."""
        return False

    @property
    def modes(self) -> int:
        return 1

    @property
    def action_count(self) -> int:
        return 2

    @property
    def observations(self) -> Float[Array, " times"] | None:
        """The times at which the payoff's memory is updated, if they are not the dates."""
        return None

    @property
    def payoffs(self) -> list[Payoff]:
        return [node for node in jax.tree.leaves(self, _is_payoff) if _is_payoff(node)]

    @property
    def is_exact(self) -> bool:
        """False if the modes are a grid that stands for a continuum, and loses some value."""
        return True

    def roughened(self, wanted: Flag = True) -> "Terms":
        """Terms that lose about twice as much to their grid, so that the change measures it."""
        return self

    def places_among(self, fitted: "Terms") -> Between | None:
        """By date, where the modes lie among those of the same contract on another grid."""
        return None

    def levels_after(self, date: Date) -> Float[Array, " modes"]:
        """How much each mode holds once the date is over."""
        return jnp.ones(self.modes)

    def action_labels(self, date: Index, actions: tuple[Action, ...]) -> list[Array | float]:
        """The number by which a policy names each of the date's actions, by mode and path."""
        return list(map(float, range(len(actions))))

    def holding(self, date: Index, level: Scalar | None) -> Float[Array, " modes"]:
        """The share of each mode in a level before a date; NaN if it cannot be held then."""
        if level is not None:
            raise ValueError("level is for a Storage, a VolumeSwing or a CustomContract.")
        return jnp.zeros(self.modes).at[0].set(1)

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
        return eqx.tree_at(
            lambda terms: terms.payoffs, self, [payoff.staged(assets) for payoff in self.payoffs]
        )


def _is_payoff(node: object) -> bool:
    return isinstance(node, Payoff)


class Exercise(Terms):
    """An option: nobody exercises at a loss, so its payoff is never negative."""

    is_option: ClassVar[bool] = True
    pays_only_amounts: ClassVar[bool] = True
    has_profile: ClassVar[bool] = False

    def amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        return (jnp.maximum(self.payoff.amount(time, prices, memory), 0),)

    def smooth_amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        return (self.payoff.signed_amount(time, prices, memory),)


class SingleExercise(Exercise):
    """Plain optimal stopping."""

    payoff: Payoff

    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        (payoff,) = amounts
        return HOLD, Action(payoff, ENDED, may_pay_off=payoff > 0)
