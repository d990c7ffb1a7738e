"""A learnt exercise policy."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..chain.chain import cash_flow
from ..contracts.contract import Rights
from ..contracts.payoffs import Payoff
from ..regression.expectation import as_rows
from ..regression.features import Features
from ..regression.surface import Surface
from ..support.arrays import Numbers, known
from ..support.checks import Status
from ..support.compilation import compiled
from ..support.display import Rows, Summary, describe, numbers
from .methods import Method
from .rule import Rule


class Policy(Summary):
    """Continuation values and exercise decisions for any date and state.

    A `date` is an index into `dates`. A `state` has the prices on its last axis, followed by
    any other state of the model and the payoff's memory; with one entry, any shape will do.
    For a `Swing`, `rights` says how many are left. Values are in money of that date.
    """

    method: Method
    dates: Float[Array, "..."]
    status: Status
    _payoff: Payoff
    _rights: Rights
    _surfaces: Surface
    _price_range: Float[Array, "..."] | None  # where prices lie, if the state can be plotted
    assets: int = eqx.field(static=True)
    state_size: int = eqx.field(static=True)

    @property
    def degenerate(self) -> Bool[Array, "..."]:
        """For each date, whether too few paths, or none apart, made the fit lower its rank."""
        return self._surfaces.degenerate

    @property
    def _features(self) -> Features:
        assert self.method.features is not None
        return self.method.features

    def continuation_value(self, date: Any, state: Numbers, *, rights: Any = None) -> Array:
        """The fitted value of not exercising."""
        return self._query(date, state, rights)[0]

    def should_exercise(self, date: Any, state: Numbers, *, rights: Any = None) -> Array:
        return self._query(date, state, rights)[1]

    def _rule(self, rights: Rights) -> Rule:
        return Rule(self._surfaces, self.method.basis, rights)

    def _query(self, date: Any, state: Numbers, rights: Any) -> tuple[Array, Array, Array]:
        count, index = len(self.dates), known(date)
        is_whole = jnp.ndim(date) == 0 and jnp.issubdtype(jnp.result_type(date), jnp.integer)
        if not is_whole or (index is not None and not -count <= index < count):
            raise ValueError(f"date must be an index into the {count} dates; got {date!r}.")
        rows, shape = as_rows("state", state, self.state_size)
        mode = 0 if rights is None else self._rights.mode_with(rights)
        hold, exercise, payoff = _look_up(self, jnp.int32(date), rows, mode)
        return hold.reshape(shape), exercise.reshape(shape), payoff.reshape(shape)

    def _rows(self) -> Rows:
        state = f"{self.state_size} numbers, of which {self.assets} are prices"
        return [("dates", numbers(self.dates)), ("state", state), *self._footer(self.status)]

    def _footer(self, status: Status) -> Rows:
        """The last rows of a summary: the method, and whatever went wrong."""
        method = self.method
        parts = (type(method).__name__, type(method.regression).__name__, describe(method.basis))
        rows = [("method", f"{', '.join(parts)}, {method.paths} paths")]
        if (dates := np.asarray(self.dates)[np.asarray(self.degenerate)]).size:
            rows.append(("degenerate fit", f"on dates {numbers(np.unique(dates))}"))
        return rows if status.ok.all() else [*rows, ("status", status.message)]


@compiled
def _look_up(policy: Policy, date: Array, state: Array, mode: int) -> tuple[Array, Array, Array]:
    count = len(policy.dates)
    in_range, date = (-count <= date) & (date < count), date % count
    time, prices = policy.dates[date], state[: policy.assets]
    payoff = cash_flow(policy._payoff, policy.assets, time, state)
    features = policy._features(time, prices, state[policy.assets :])
    choice = policy._rule(policy._rights).choose(date, features, payoff)
    survival = policy._payoff.survival(prices)
    alive = jnp.ones(()) if survival is None else survival
    hold = jnp.where(in_range, policy.status.guard(alive * choice.hold[mode]), jnp.nan)
    return hold, choice.exercise[mode] & (alive > 0) & ~jnp.isnan(hold), alive * payoff
