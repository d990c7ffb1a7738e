"""A user's own contract, written for one mode on one path."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..backend.either_mode import stage_differentiable
from ..backend.staging import Staged, example
from ..payoffs.function_payoff import FunctionPayoff
from ..payoffs.payoff import Memory, Payoff, Prices, forwarded
from ..support.arrays import pick, real
from ..support.checks import as_count, as_flag, make_arrays
from ..support.types import Index, Scalar
from .action import ENDED, Action
from .contract import SelfContained, as_dates
from .terms import Amounts, Date, Terms


class TimedDate(NamedTuple):
    number: Int[Array, ""]
    time: Scalar
    is_last: Bool[Array, ""]


ActionTable: TypeAlias = Callable[[TimedDate, Array], tuple[Action, ...]]


class CustomContract(SelfContained):
    """Subclass this, with a field `dates` and an `actions`, to price a contract of your own.

    A mode is all that past decisions leave behind, such as a plant being off or on. The contract
    starts in mode 0. Fields annotated `float` or as an array have gradients, and change without
    recompiling.
    """

    @abc.abstractmethod
    def actions(
        self, date: TimedDate, mode: Int[Array, ""], x: Float[Array, " assets"]
    ) -> Sequence[Action]:
        """All that can be done in one mode, on one path. Write it with `jax.numpy`.

        **Arguments:**

        - `date`: has its `number` among the dates, its `time`, and whether it `is_last`.
        - `mode`: the mode before the decision.
        - `x`: the prices.

        **Returns:** a list of `Action`s, always of one length. The first wins a tie, and is taken
        if none is allowed. A `next_mode` cannot depend on `x`, though `allowed` can. An action that
        would lead past the first or the last mode is not allowed.
        """

    @property
    def modes(self) -> int:
        """How many modes there are."""
        return 1

    @property
    def minimize(self) -> bool:
        """Whether the decider wants the least cash, as an issuer does."""
        return False

    def __check_init__(self) -> None:
        make_arrays(self)
        object.__setattr__(self, "dates", as_dates(self.dates))

    def terms_on(self, assets: int) -> Terms:
        table, modes = _InEveryMode(self), as_count("modes", self.modes)
        count = _count_actions(table, assets)
        payoff = FunctionPayoff(_GainOnActing(table, self.dates))
        return CustomTerms(
            payoff, table, self.dates, modes, count, as_flag("minimize", self.minimize)
        )


class _InEveryMode(eqx.Module):
    """A contract's actions on one path, each of whose fields has an entry a mode."""

    contract: CustomContract

    def __call__(self, date: TimedDate, x: Array) -> tuple[Action, ...]:
        def in_mode(mode: Array) -> tuple[Action, ...]:
            actions = self.contract.actions(date, mode, x)
            is_list = isinstance(actions, list | tuple) and len(actions) > 0
            if not is_list or not all(isinstance(action, Action) for action in actions):
                raise ValueError(f"actions must return a list of Actions; got {actions!r}.")
            return tuple(self._completed(action, mode) for action in actions)

        return jax.vmap(in_mode)(jnp.arange(self.contract.modes, dtype=jnp.int32))

    def _completed(self, action: Action, mode: Array) -> Action:
        modes, given = self.contract.modes, mode if action.next_mode is None else action.next_mode
        if isinstance(given, int) and given != ENDED and not 0 <= given < modes:
            raise ValueError(f"next_mode must be ENDED or one of the {modes} modes; got {given}.")
        fields = action.cash, given, action.allowed, action.may_pay_off
        cash, following, allowed, may_pay_off = map(jnp.asarray, fields)
        if any(field.ndim for field in (cash, following, allowed, may_pay_off)):
            raise ValueError(
                "Each field of an Action must be one number. x is a vector even for one asset, "
                "so write x[0]."
            )
        if not jnp.issubdtype(following.dtype, jnp.integer):
            raise ValueError(f"next_mode must be a whole number; got one of {following.dtype}.")
        exists = (following == ENDED) | (following >= 0) & (following < modes)
        return Action(
            cash.astype(real()),
            jnp.where(exists, following, mode).astype(jnp.int32),
            allowed.astype(bool) & exists,
            may_pay_off.astype(bool),
        )


class _GainOnActing(eqx.Module):
    """What stands for the payoff in a regression: the best cash less the first, in mode 0."""

    table: _InEveryMode
    dates: Float[Array, "..."]

    def __call__(self, time: Scalar, x: Array) -> Scalar:
        actions = self.table(_date_at(self.dates, time), x)
        cash = jnp.stack([jnp.where(action.allowed, action.cash, 0) for action in actions])
        sign = -1 if self.table.contract.minimize else 1
        others = sign * (cash[1:, 0] - cash[0, 0]) if len(cash) > 1 else cash[0, :1]
        # A NaN in any mode must show, or its action would only never be taken.
        return others.max() + jnp.sum(0 * cash)


class CustomTerms(Terms):
    payoff: Payoff
    table: ActionTable
    dates: Float[Array, "..."]
    mode_count: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    minimize: bool = eqx.field(static=True)

    has_european = False
    dated_fields = ("dates",)
    modes = forwarded("mode_count")
    action_count = forwarded("count")
    issuer_decides = forwarded("minimize")

    def amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        return self.payoff.amount(time, prices, memory), *prices

    def probed_amounts(self, time: Scalar, prices: Prices, memory: Memory) -> Amounts:
        actions = _on_paths(self.table, _date_at(self.dates, time), prices)
        # Unlike weights, so that jumps in two modes do not cancel.
        weights = np.sqrt(np.arange(2, self.modes + 2, dtype=real()))
        rows = [jnp.where(action.allowed, x, 0) for action in actions for x in (action.cash, 1.0)]
        return tuple(jnp.average(row, 0, weights) for row in rows)

    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        timed = TimedDate(jnp.int32(date.number), pick(self.dates, date.number), date.is_last)
        return _on_paths(self.table, timed, jnp.stack(amounts[1:]))

    def levels_after(self, date: Date) -> Float[Array, " modes"]:
        return jnp.arange(float(self.modes))

    def holding(self, date: Index, level: Scalar | None) -> Float[Array, " modes"]:
        is_held = jnp.arange(float(self.modes)) == (0 if level is None else level)
        return jnp.where(is_held.any(), is_held.astype(real()), jnp.nan)

    def staged(self, assets: int) -> Terms:
        table = _staged(self.table, assets)
        return dataclasses.replace(self, payoff=self.payoff.staged(assets), table=table)


def _date_at(dates: Array, time: Scalar) -> TimedDate:
    number = abs(dates - time).argmin().astype(jnp.int32)
    return TimedDate(number, time, time >= dates[-1])


def _on_paths(table: ActionTable, date: TimedDate, prices: Prices) -> tuple[Action, ...]:
    def on_path(x: Array) -> tuple[list[Action], list[PyTree]]:
        actions = table(date, x)
        by_path = [dataclasses.replace(action, next_mode=None) for action in actions]
        return by_path, [action.next_mode for action in actions]

    mapped = on_path
    for _ in prices.shape[1:]:
        mapped = jax.vmap(mapped, -1, (-1, None))
    pairs = zip(*mapped(prices), strict=True)
    return tuple(dataclasses.replace(action, next_mode=modes) for action, modes in pairs)


def _staged(table: ActionTable, assets: int) -> Staged:
    try:
        return stage_differentiable(table, _example_date(), example(assets))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError(
            "actions must be written with jax.numpy: jnp.maximum for max, jnp.where for if, "
            "& for and, and a JAX array to index by mode or date."
        ) from error


def _count_actions(table: ActionTable, assets: int) -> int:
    on_paths = functools.partial(_on_paths, _staged(table, assets))
    try:
        return len(jax.eval_shape(on_paths, _example_date(), example(assets, 2)))
    except ValueError as error:
        raise ValueError(
            "next_mode cannot depend on x. Write an Action for each mode that may follow, and "
            "let allowed depend on x."
        ) from error


def _example_date() -> PyTree:
    return jax.eval_shape(lambda: TimedDate(jnp.int32(0), jnp.zeros(()), jnp.array(False)))
