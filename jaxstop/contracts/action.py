"""One thing that can be done on a date: what it pays, and the mode that it leads to."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend.rows import add_on_each_path, add_rows, take_on_each_path, take_rows
from ..support.arrays import to_device
from ..support.maths import by_row
from ..support.types import EitherArray

ByMode: TypeAlias = Float[Array, "modes *paths"]

# The mode of a contract that is over, and worth nothing more. No slip of arithmetic leads to it.
ENDED = -(2**30)
# Who decides, as the sign with which that party counts what the holder is paid.
HOLDER, ISSUER, NOBODY = 1, -1, 0


class Between(NamedTuple):
    """Where an action leads if that is no one mode: a share goes to the upper of two."""

    below: Int[Array, " modes"]
    above: Int[Array, " modes"]
    share: Float[Array, " modes"]

    @staticmethod
    def at(places: np.ndarray) -> "Between":
        """From modes that need not be whole numbers."""
        below, above = places.astype(np.int32), np.ceil(places).astype(np.int32)
        return Between(*to_device((below, above, (places - below).astype(float))))

    def of(self, rows: Float[Array, "rows *paths"]) -> ByMode:
        """Interpolate between the rows."""
        below, above = take_rows(rows, self.below), take_rows(rows, self.above)
        return below + by_row(self.share, rows) * (above - below)


class OnEachPath(NamedTuple):
    """Where an action leads if that differs from path to path."""

    modes: Int[Array, "modes *paths"]  # negative where the contract ends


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

    _decider: ClassVar[int] = HOLDER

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


class IssuersAction(Action):
    """It is taken where it leaves the holder with less."""

    _decider: ClassVar[int] = ISSUER


class ForcedAction(Action):
    """It is taken wherever it is allowed."""

    _decider: ClassVar[int] = NOBODY


def decided_by(decider: int, action: Action) -> Action:
    kind = {HOLDER: Action, ISSUER: IssuersAction, NOBODY: ForcedAction}[decider]
    return kind(action.cash, action.next_mode, action.allowed, action.may_pay_off)


def _moved(
    move: Callable[[Array, Array], Array], rows: ByMode, next_mode: EitherArray | int | None
) -> ByMode:
    if next_mode is None:
        return rows
    if isinstance(next_mode, int) and next_mode == ENDED:
        return jnp.zeros_like(rows)
    return move(rows, jnp.broadcast_to(next_mode, len(rows)))


HOLD = Action()
