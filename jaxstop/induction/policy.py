"""A learnt exercise policy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.compilation import compiled
from ..backend.loops import padded_length
from ..contracts.terms import Terms
from ..process.numeraire import Numeraire
from ..process.process import amounts_on
from ..regression.regressor import Points
from ..support.arrays import (
    Count,
    EitherArray,
    Index,
    Numbers,
    as_rows,
    concrete,
    namespace,
    to_device,
    with_array_leaves,
)
from ..support.display import Rows, Summary, describe, numbers
from ..support.host import numpy_unless_traced, resized
from ..support.settings import with_usual_promotion
from ..support.status import Status
from .methods import Method
from .rule import Learnt, Rule


class Policy(Summary):
    """Continuation values and exercise decisions for any date and state. `fit` makes one.

    **Attributes:**

    - `method`: how it was fitted, with its features and its number of paths filled in.
    - `dates`: the times at which it decides.
    - `status`: why its values are NaN, if they are.
    - `assets`: how many prices the state starts with.
    - `state_size`: the numbers in a state: the prices, any other state of the model, and then the
      payoff's memory.
    - `degenerate`: for each date, whether too few paths, or none apart, lowered the fit's rank.
    """

    method: Method
    dates: Float[Array, "..."]
    status: Status
    _terms: Terms
    _learnt: Learnt | None
    _price_range: Float[Array, "..."] | None  # where prices lie, if the state can be plotted
    assets: int = eqx.field(static=True)
    state_size: int = eqx.field(static=True)
    _numeraire: Numeraire | None = None  # in whose units it was fitted

    @property
    def degenerate(self) -> Bool[Array, "..."]:
        flags = getattr(self._learnt and self._learnt.fits, "degenerate", None)
        return (
            to_device(np.zeros(self.dates.shape, bool)) if flags is None else _with_last_date(flags)
        )

    def continuation_value(
        self, date: Index | np.integer, state: Numbers, *, rights: Count | None = None
    ) -> Float[Array, "..."]:
        """The fitted value of not exercising.

        **Arguments:**

        - `date`: an index into `dates`.
        - `state`: states, along the last axis. If a state is one number, any shape will do.
        - `rights`: how many a `Swing` has left; by default all.

        **Returns:** a value for each state, in money of that date.
        """
        return self._query(date, state, rights)[0]

    def should_exercise(
        self, date: Index | np.integer, state: Numbers, *, rights: Count | None = None
    ) -> Bool[Array, "..."]:
        """The policy's decision.

        **Arguments:**

        - `date`, `state`, `rights`: as for `continuation_value`.

        **Returns:** for each state, whether to exercise.
        """
        return self._query(date, state, rights)[1]

    def _rule(self, terms: Terms) -> Rule:
        """The policy as compiled programs take it, to act on terms that are staged and padded."""
        count = len(self.dates)
        method = self.method.staged(self.assets, self.state_size)
        assert method.features is not None
        learnt = resized(self._learnt, padded_length(count) - 1)
        return Rule(learnt, method.features, method.basis, terms, to_device(np.int32(count - 1)))

    @with_usual_promotion
    def _query(
        self, date: Index | np.integer, state: Numbers, rights: Count | None
    ) -> tuple[Array, Array, Array]:
        """The continuation value, the decision and the payoff."""
        count, index = len(self.dates), concrete(date)
        number = date if index is None else index
        is_whole = np.ndim(number) == 0 and np.issubdtype(getattr(number, "dtype", int), np.integer)
        if not is_whole or (index is not None and not -count <= index < count):
            raise ValueError(f"date must be an index into the {count} dates; got {date!r}.")
        rows, shape = as_rows("state", state, self.state_size)
        mode = 0 if rights is None else self._terms.mode_with(rights)
        policy = with_array_leaves(self)
        rule = policy._rule(policy._terms.staged(self.assets))
        fitted = rule, policy._numeraire, policy.dates, self.status
        figures = _look_up(*fitted, jnp.int32(date), rows, self.assets, mode)
        holding, acts, payoff = (figure.reshape(shape) for figure in figures)
        return holding, acts, payoff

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
        if not status.ok.all():
            return [*rows, ("status", status.message)]
        return [*rows, ("warning", status.message)] if status.doubtful.any() else rows


@numpy_unless_traced
def _with_last_date(flags: EitherArray) -> Array:
    xp = namespace(flags)
    return xp.concatenate([flags, xp.zeros_like(flags[..., :1])], -1)


@compiled
def _look_up(
    rule: Rule,
    numeraire: Numeraire | None,
    dates: Array,
    status: Status,
    date: Array,
    state: Array,
    assets: int,
    mode: int,
) -> tuple[Array, Array, Array]:
    in_range, date = (-len(dates) <= date) & (date < len(dates)), date % len(dates)
    time, prices = dates[date], state[:assets]
    unit = 1 if numeraire is None else jnp.exp(numeraire.log_value(state))
    amounts = tuple(amount / unit for amount in amounts_on(rule.terms, assets, time, state))
    points = Points(rule.features(time, prices, state[assets:]), amounts)
    decision = rule.decide(date, amounts, rule.continuation(date, points))
    survival = rule.terms.payoff.survival(prices)
    alive = jnp.ones(()) if survival is None else survival
    holding, payoff = (alive * unit * value for value in (decision.holding[mode], amounts[0]))
    holding = jnp.where(in_range, status.guard(holding), jnp.nan)
    return holding, decision.acts[mode] & (alive > 0) & ~jnp.isnan(holding), payoff
