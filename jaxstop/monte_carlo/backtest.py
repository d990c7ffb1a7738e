"""Follow a policy along given paths, and keep what happens on each."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.compilation import compiled
from ..backend.fusion import fetch
from ..backend.loops import padded_length
from ..contracts.action import ByMode
from ..core.calendar import calendar_of
from ..core.market import Move
from ..core.process import Process, own_side
from ..core.recording import Recording
from ..core.schedule import schedule_of
from ..core.simulation import simulation_of
from ..core.trajectory import walk_forward
from ..methods.decision_rule import DecisionRule
from ..models.paths import Paths
from ..problem import among_times
from ..regression.solvers.regressor import Points
from ..results.backtest import Backtest
from ..results.policy import Policy
from ..results.status import Status
from ..support.arrays import namespace
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray


class _Moment(NamedTuple):
    """On each path at one time."""

    exercised: Float[EitherArray, "..."]
    actions: Float[EitherArray, "..."]
    cash: Float[EitherArray, "..."]  # discounted
    discount: Float[EitherArray, "..."]
    held: Float[EitherArray, "..."]


def backtest_of(policy: Policy, paths: Paths) -> Backtest:
    times, terms = policy.times, policy._terms
    market = Recording.with_whole_state(paths, policy.assets)
    size = policy.state_size - len(terms.payoff.initial_memory(policy.assets))
    if market.size != size:
        raise ValueError(
            f"The policy reads {size} numbers of the model's state, of which {policy.assets} are "
            f"prices, but the paths have {market.size} at each time."
        )
    if terms.payoff.continuous_barriers():
        simulation_of(market, "A continuous barrier follows prices between the times")
    status = Status.of([*paths.conditions(), among_times(times, paths.times)], policy.status)
    length = padded_length(max(len(times), len(policy.dates)))
    staged, calendar = (
        terms.padded(length).staged(policy.assets),
        calendar_of(policy.dates, times, length),
    )
    process = Process(market, staged, schedule_of(times, length), policy._numeraire, calendar)
    return _finished(times, _followed(process, policy._rule(staged, length)), status)


@compiled
def _followed(process: Process, rule: DecisionRule) -> _Moment:
    """The process has every time as a date, and the rule has its own among them."""
    terms, calendar, paths = process.terms, process.calendar, process.market.most_paths
    assert calendar is not None and paths is not None
    in_money = dataclasses.replace(process, numeraire=None)

    def visit(before: tuple[ByMode, Array], step: Array, move: Move) -> tuple[tuple, _Moment]:
        (position, earlier), seen = before, own_side(in_money.observe(rule.features, step, move))
        date, is_own = fetch((calendar.numbers, calendar.is_own), step)
        arrival = process.arrival(step, own_side(move.state))._replace(way=move.way)
        amounts = own_side(process.amounts(calendar.payoff_time(step), arrival))
        decision = rule.decide(
            date, amounts, rule.continuation(date, Points(seen.features, amounts))
        )
        decision = decision.paying(rule.actions(date, seen.amounts))

        held, discount = seen.weight * seen.arriving(position), earlier * seen.discount
        cash, following, acting = decision.carry_forward(held, lambda x, own: (x.wins * own, 0))
        paid = discount * jnp.where(is_own, cash, 0)
        paid += 0 if seen.rebate is None else earlier * position * seen.rebate
        following = jnp.where(is_own, following * (date < rule.last), held)
        label = decision.chosen(terms.action_labels(date, decision.actions))
        by_mode = is_own * acting, is_own * held * label, paid, following
        exercised, actions, cash, held = (terms.by_grid(x)[0] for x in by_mode)
        return (following, discount), _Moment(exercised, actions, cash, discount, held)

    ones = jnp.ones(paths)
    start, blank = (ones * (np.arange(terms.modes) == 0)[:, None], ones), _Moment(*[ones] * 5)
    rows = jnp.arange(paths)
    return walk_forward(
        in_money, in_money.start(paths), lambda _: rows, visit, start, padding=blank
    )[2]


@numpy_unless_traced
def _finished(times: EitherArray, by_time: _Moment, given: Status) -> Backtest:
    xp = namespace(times, by_time, given)
    exercised, actions, cash, discount, held = (
        xp.asarray(rows[: len(times)].T) for rows in by_time
    )
    status = given | Status.flagging({"a payoff was NaN on some path": ~xp.isfinite(cash).all()})
    actions, in_money, cash = status.guard((actions, cash / discount, cash))
    exercised, is_live = xp.asarray(exercised > 0), xp.asarray(held > 0)
    return Backtest(xp.asarray(times), exercised, actions, in_money, cash, is_live, status)
