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
from ..market.past import Past, known
from ..payoffs.function_payoff import FunctionPayoff
from ..payoffs.payoff import Memory, Payoff, Prices
from ..support.arrays import as_array, concrete, pick, real
from ..support.checks import as_count, as_flag, make_arrays
from ..support.forwarding import forwarded
from ..support.types import Index, Scalar
from .action import ENDED, HOLDER, ISSUER, Action, Between, decided_by
from .contract import Contract, SelfContained, as_dates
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

    def terms_on(self, assets: int) -> "CustomTerms":
        table, modes = _InEveryMode(self), as_count("modes", self.modes)
        count = _count_actions(table, assets)
        payoff = FunctionPayoff(_GainOnActing(table, self.dates))
        return CustomTerms(
            payoff, table, self.dates, modes, count, as_flag("minimize", self.minimize)
        )

    def _after(self, past: Past) -> Contract | None:
        """On each past date, the first action that was allowed has been taken."""
        seen, mode = past.before_today(self.dates), 0
        if len(seen) == len(self.dates):
            return None
        for number, time in enumerate(seen):
            date = TimedDate(jnp.int32(number), as_array("time", time), jnp.array(False))
            if (mode := _mode_after(_InEveryMode(self), date, mode, past)) == ENDED:
                return None
        return _UnderWay(past.to_come(self.dates), self, len(seen), mode)


class _UnderWay(CustomContract):
    """A contract from one of its dates on. Its modes count from the one that it is in by then."""

    dates: Float[Array, "..."]
    contract: CustomContract
    first_date: int = eqx.field(static=True)
    first_mode: int = eqx.field(static=True)

    modes = forwarded("contract.modes")
    minimize = forwarded("contract.minimize")

    def actions(self, date: TimedDate, mode: Int[Array, ""], x: Array) -> Sequence[Action]:
        number = jnp.minimum(date.number + self.first_date, len(self.contract.dates) - 1)
        date, table = (
            TimedDate(number, self.contract.dates[number], date.is_last),
            _InEveryMode(self.contract),
        )
        actions = table.in_mode(date, x, (mode + self.first_mode) % self.modes)
        return [dataclasses.replace(x, next_mode=self._own(x.next_mode)) for x in actions]

    def terms_on(self, assets: int) -> "CustomTerms":
        return dataclasses.replace(super().terms_on(assets), first_mode=self._named_mode)

    @property
    def _named_mode(self) -> int:
        """Today's mode, as the user's own class numbers it."""
        earlier = self.contract._named_mode if isinstance(self.contract, _UnderWay) else 0
        return (earlier + self.first_mode) % self.modes

    def _own(self, mode: PyTree) -> Array:
        return jnp.where(mode == ENDED, ENDED, (mode - self.first_mode) % self.modes)


def _mode_after(table: "_InEveryMode", date: TimedDate, mode: int, past: Past) -> int:
    """A fixing is needed only if what is allowed depends on it."""
    found = []

    def take_first_allowed(x: Array) -> None:
        with jax.ensure_compile_time_eval():
            actions = table.in_mode(date, x, jnp.int32(mode))
            for action in (*actions, dataclasses.replace(actions[0], allowed=True)):
                if (is_allowed := concrete(action.allowed)) is None:
                    return
                if is_allowed:
                    return found.append(int(known("next_mode", jnp.asarray(action.next_mode))))

    jax.eval_shape(take_first_allowed, example(past.values.shape[1]))
    if not found:
        take_first_allowed(past.fixing(float(date.time)))
    if not found:
        raise ValueError("What was allowed in the past must be fixed outside jit and vmap.")
    return found[0]


class _InEveryMode(eqx.Module):
    """A contract's actions on one path, each of whose fields has an entry a mode."""

    contract: CustomContract

    def __call__(self, date: TimedDate, x: Array) -> tuple[Action, ...]:
        modes = jnp.arange(self.contract.modes, dtype=jnp.int32)
        return jax.vmap(functools.partial(self.in_mode, date, x))(modes)

    def in_mode(self, date: TimedDate, x: Array, mode: Array) -> tuple[Action, ...]:
        actions = self.contract.actions(date, mode, x)
        is_list = isinstance(actions, list | tuple) and len(actions) > 0
        if not is_list or not all(isinstance(action, Action) for action in actions):
            raise ValueError(f"actions must return a list of Actions; got {actions!r}.")
        return tuple(self._completed(action, mode) for action in actions)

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
    first_mode: int = eqx.field(static=True, default=0)  # the user's number for mode 0

    has_european = False
    shows_its_jumps = False
    dated_fields = ("dates",)
    modes = forwarded("mode_count")
    action_count = forwarded("count")

    @property
    def deciders(self) -> tuple[int, ...]:
        return (ISSUER if self.minimize else HOLDER,)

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
        actions = _on_paths(self.table, timed, jnp.stack(amounts[1:]))
        return tuple(decided_by(self.deciders[0], action) for action in actions)

    def levels_after(self, date: Date) -> Float[Array, " modes"]:
        return jnp.roll(jnp.arange(float(self.modes)), -self.first_mode)

    def holding(self, date: Index, level: Scalar | None) -> Float[Array, " modes"]:
        is_held = self.levels_after(Date(date, jnp.array(False))) == (
            self.first_mode if level is None else level
        )
        return jnp.where(is_held.any(), is_held.astype(real()), jnp.nan)

    def places_in_earlier(self, fitted: Terms, dates: np.ndarray) -> Between | None:
        assert isinstance(fitted, CustomTerms)
        modes = (np.arange(self.modes) + self.first_mode - fitted.first_mode) % self.modes
        return Between.at(np.tile(modes, (len(dates), 1)))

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
