"""A fitted exercise policy."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.compilation import compiled
from ..backend.given_device import on_given_device
from ..backend.loops import padded_length
from ..contracts.terms import Terms
from ..core.numeraire import Numeraire
from ..core.process import amounts_on
from ..methods.decision_rule import DecisionRule, FitsByDate
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..regression.solvers.regressor import Points
from ..support.arrays import as_array, as_rows, concrete, namespace, to_device, with_array_leaves
from ..support.display import Rows, Summary, numbers
from ..support.host import numpy_unless_traced, resized
from ..support.settings import with_usual_promotion
from ..support.types import Count, EitherArray, Index, Numbers, Scalar
from .status import Status


class Answers(NamedTuple):
    """What a policy says of some states."""

    holding: Array
    acts: Array
    action: Array
    payoff: Array  # the cash of the second action
    is_seen: Array  # whether the fit had paths there


class Policy(Summary):
    """Continuation values and exercise decisions for any date and state. `fit` makes one.

    **Attributes:**

    - `method`: how it was fitted, with its features and its sizes filled in.
    - `dates`: the times at which it decides.
    - `status`: why its values are NaN, if they are.
    - `assets`: how many prices the state starts with.
    - `state_size`: the numbers in a state: the prices, any other state of the model, and then the
      payoff's memory.
    - `degenerate`: for each date, whether too few paths, or none apart, lowered the fit's rank.
    """

    method: Method | Quadrature
    dates: Float[Array, "..."]
    status: Status
    _terms: Terms
    _fits: FitsByDate | None
    _price_range: Float[Array, "..."] | None  # where prices lie, if the state can be plotted
    assets: int = eqx.field(static=True)
    state_size: int = eqx.field(static=True)
    _numeraire: Numeraire | None = None  # in whose units it was fitted

    @property
    def degenerate(self) -> Bool[Array, "..."]:
        flags = getattr(self._fits and self._fits.fits, "degenerate", None)
        return (
            to_device(np.zeros(self.dates.shape, bool)) if flags is None else _with_last_date(flags)
        )

    def continuation_value(
        self,
        date: Index | np.integer,
        state: Numbers,
        *,
        rights: Count | None = None,
        level: Numbers | None = None,
    ) -> Float[Array, "..."]:
        """The fitted value of going on without exercising, with whatever that pays on the date.

        **Arguments:**

        - `date`: an index into `dates`.
        - `state`: states, along the last axis. If a state is one number, any shape will do.
        - `rights`: how many a `Swing` has left; by default all.
        - `level`: before the decision, the level of a `Storage`, the total that a `VolumeSwing` has
          taken, or the mode of a `CustomContract`; by default today's.

        **Returns:** a value for each state, in money of that date.
        """
        return self._query(date, state, rights, level).holding

    def should_exercise(
        self,
        date: Index | np.integer,
        state: Numbers,
        *,
        rights: Count | None = None,
        level: Numbers | None = None,
    ) -> Bool[Array, "..."]:
        """Whether the policy does anything but go on: exercises, stops, calls or trades.

        **Arguments:**

        - `date`, `state`, `rights`, `level`: as for `continuation_value`.

        **Returns:** for each state, whether it does.
        """
        return self._query(date, state, rights, level).acts

    def action(
        self,
        date: Index | np.integer,
        state: Numbers,
        *,
        rights: Count | None = None,
        level: Numbers | None = None,
    ) -> Float[Array, "..."]:
        """What the policy does.

        **Arguments:**

        - `date`, `state`, `rights`, `level`: as for `continuation_value`.

        **Returns:** for each state, the change of a `Storage`'s level, the volume that a
        `VolumeSwing` takes, or the index of a `CustomContract`'s action. For any other contract it
        is 1 to exercise, stop or call, and 0 to go on.
        """
        return self._query(date, state, rights, level).action

    def _rule(self, terms: Terms, length: int) -> DecisionRule:
        """The policy as compiled programs take it, to act on terms that are staged and padded."""
        count = len(self.dates)
        method = self.method.staged(self.assets, self.state_size)
        assert method.features is not None
        by_date = resized(self._fits, length - 1)
        last, places = to_device(np.int32(count - 1)), terms.places_among(self._terms)
        return DecisionRule(by_date, method.features, method.basis, terms, last, places=places)

    @with_usual_promotion
    @on_given_device
    def _query(
        self, date: Index | np.integer, state: Numbers, rights: Count | None, level: Numbers | None
    ) -> Answers:
        count, index = len(self.dates), concrete(date)
        number = date if index is None else index
        is_whole = np.ndim(number) == 0 and np.issubdtype(getattr(number, "dtype", int), np.integer)
        if not is_whole or (index is not None and not -count <= index < count):
            raise ValueError(f"date must be an index into the {count} dates; got {date!r}.")
        rows, shape = as_rows("state", state, self.state_size)
        mode = None if rights is None else self._terms.mode_with(rights)
        level = None if level is None else as_array("level", level)
        policy = with_array_leaves(self)
        rule = policy._rule(policy._terms.staged(self.assets), padded_length(count))
        fitted = rule, policy._numeraire, policy.dates, self.status
        answers, is_held = _look_up(*fitted, jnp.int32(date), rows, self.assets, mode, level)
        if (held := concrete(is_held)) is not None and not held:
            raise ValueError(
                f"level must be one that the contract can hold before date {date}; got "
                f"{'the level today' if level is None else level}."
            )
        return jax.tree.map(lambda figure: figure.reshape(shape), answers)

    def _rows(self) -> Rows:
        state = f"{self.state_size} numbers, of which {self.assets} are prices"
        return [("dates", numbers(self.dates)), ("state", state), *self._footer(self.status)]

    def _footer(self, status: Status) -> Rows:
        """The last rows of a summary: the method, and whatever went wrong."""
        rows = [("method", self.method._in_brief())]
        if (dates := np.asarray(self.dates)[np.asarray(self.degenerate)]).size:
            rows.append(("degenerate fit", f"on dates {numbers(np.unique(dates))}"))
        return rows + status.rows()


@numpy_unless_traced
def _with_last_date(flags: EitherArray) -> Array:
    xp = namespace(flags)
    return xp.concatenate([flags, xp.zeros_like(flags[..., :1])], -1)


@compiled
def _look_up(
    rule: DecisionRule,
    numeraire: Numeraire | None,
    dates: Array,
    status: Status,
    date: Array,
    state: Array,
    assets: int,
    mode: int | None,
    level: Scalar | None,
) -> tuple[Answers, Bool[Array, ""]]:
    """Also tells whether the level can be held."""
    in_range, date = (-len(dates) <= date) & (date < len(dates)), date % len(dates)
    terms, time, prices = rule.terms, dates[date], state[:assets]
    unit = 1 if numeraire is None else jnp.exp(numeraire.log_value(time, state))
    amounts = tuple(amount / unit for amount in amounts_on(terms, assets, time, state))
    points = Points(rule.features(time, prices, state[assets:]), amounts)
    decision = rule.decide(date, amounts, rule.continuation(date, points))
    shares = terms.holding(date, level)
    shares = shares if mode is None else jnp.roll(shares, mode)

    def held(by_mode: EitherArray | float) -> Array:
        rows = jnp.broadcast_to(by_mode, decision.value.shape)
        return jnp.where(shares[:, None] == 0, 0, shares[:, None] * rows).sum(0)

    labels, first = terms.action_labels(date, decision.actions), decision.actions[0]
    label = labels[0]
    for other, comparison in zip(labels[1:], decision.comparisons, strict=True):
        label = jnp.where(comparison.wins, other, label)
    survival = terms.payoff.survival(prices)
    alive = jnp.ones(()) if survival is None else survival
    holding = jnp.where(in_range, status.guard(alive * unit * held(decision.holding)), jnp.nan)
    is_known = ~jnp.isnan(holding)
    answers = Answers(
        holding,
        (held(decision.acts.astype(shares.dtype)) > 0) & (alive > 0) & is_known,
        jnp.where(is_known, alive * held(label), jnp.nan),
        alive * unit * held(next(iter(decision.actions[1:]), first).cash),
        rule.has_seen(date, points),
    )
    return answers, ~jnp.isnan(shares[0])
