"""A contract as the engines see it: a few modes, and the actions that lead between them."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.rows import row_sum
from ..payoffs.payoff import Memory, Payoff, Prices
from ..support.checks import as_count
from ..support.host import resized
from ..support.maths import by_row
from ..support.types import Count, Flag, Index, Scalar, Values
from .action import ENDED, HOLD, Action, Between, ByMode

# What the terms read off the paths on a date. The regressions take the first for the payoff.
Amounts: TypeAlias = tuple[Float[Array, "*paths"], ...]


class Date(NamedTuple):
    number: Index
    is_last: Bool[Array, ""]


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
    # The fields whose arrays have an entry for each date.
    dated_fields: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        """All that can be done on a date. The first is to go on, and wins a tie."""

    def amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        """All that `actions` needs of the paths. A fit stores these and never the state."""
        return tuple(payoff.amount(time, prices, memory) for payoff in self.payoffs)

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
    def is_smooth(self) -> bool:
        return all(payoff.is_smooth for payoff in self.payoffs)

    @property
    def is_opaque(self) -> bool:
        return any(payoff.is_opaque for payoff in self.payoffs)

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
        arrays = resized({name: getattr(self, name) for name in self.dated_fields}, length)
        return dataclasses.replace(self, payoff=self.payoff.padded(length), **arrays)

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
