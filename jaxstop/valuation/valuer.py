"""Follow a policy forward along fresh paths."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.chunks import Batch, Chunks, Placement
from ..backend.fusion import in_memory, unfused
from ..backend.loops import when
from ..backend.rows import row_sum
from ..contracts.terms import ByMode
from ..induction.bellman import Decision
from ..induction.boundary import boundary_width, margin_sums
from ..induction.rule import Rule
from ..process.process import Observation, Process, amounts_on, count_features, own_side
from ..regression.regressor import Points
from ..sampling.draws import Draws
from ..support.arrays import EitherArray, namespace, put, stop_gradient
from ..support.derivatives import crossing
from ..support.status import Status


class Ledger(NamedTuple):
    """Each path's account of the dates so far."""

    state: Float[Array, "size paths"]
    position: Float[Array, "modes paths"]  # how much of the contract is held, in each mode
    discount: Float[Array, " paths"]
    weight: Float[Array, " paths"]  # likelihood ratios and survival
    value: Float[Array, " paths"]
    european: Float[Array, " paths"]  # the value of having a choice on the last date alone
    # For each date, the weight of the paths that act, and then `path_checks`.
    by_date: Float[Array, "dates 3"]


class Valuer(eqx.Module):
    """A rule, a process to value it on, and how the paths are made."""

    process: Process
    rule: Rule
    draws: Draws
    placement: Placement
    control: bool = eqx.field(static=True)
    paths: int = eqx.field(static=True)

    def chunks(self, replicates: int) -> Chunks:
        features = count_features(self.rule.features, self.process.assets, self.process.size)
        # A gradient keeps as much again, and must see the same chunks as its price.
        width = 2 * self.process.width(features, self.rule.basis.count(features))
        return self.placement.streamed(self.paths, width, replicates, self.draws.sampler.unit)

    def follow(self, batch: Batch, start: Array, opening: Float[Array, " modes"]) -> Ledger:
        """Run a chunk of paths from today, holding this much of the contract in each mode."""
        schedule = self.process.schedule
        noise = self.process.market.noise(self.draws, batch, 0, schedule.length)

        # Redoing a date while it is in cache beats storing its intermediates for reverse mode.
        # The inner checkpoint keeps that in one branch, the outer keeps the draws out of the store.
        redone = functools.partial(jax.checkpoint, prevent_cse=False)

        @redone
        def step(ledger: Ledger, date: Array) -> tuple[Ledger, None]:
            enter = redone(functools.partial(self._enter, date, noise(date)))
            return when(date <= schedule.last, enter, ledger), None

        ones, nothing = jnp.ones(batch.size), jnp.zeros(batch.size)
        by_date = jnp.zeros((schedule.length, 3))
        blank = Ledger(start, opening[:, None] * batch.valid, ones, ones, nothing, nothing, by_date)
        return lax.scan(step, blank, jnp.arange(schedule.length, dtype=jnp.int32))[0]

    def _enter(self, date: Array, noise: Array, ledger: Ledger) -> Ledger:
        """Step onto a date, decide, and book what is paid."""
        process = self.process
        rule = eqx.tree_at(lambda rule: rule.terms, self.rule, process.terms)
        move = process.move(date, ledger.state, noise, self.control)
        seen = process.observe(functools.partial(unfused, rule.features), date, move)
        # Decisions are deaf to derivatives in the contract's terms, so that the exercise
        # boundary stays put when the strike moves.
        fixed_rule, time = stop_gradient((rule, process.schedule.time(date)))
        fixed_amounts = amounts_on(fixed_rule.terms, process.assets, time, move.state)
        continuation = rule.continuation(date, Points(seen.features, fixed_amounts))
        decision = fixed_rule.decide(date, *own_side((fixed_amounts, continuation)))
        decision = decision._replace(actions=rule.actions(date, own_side(seen.amounts)))

        control = rule.control_variate(date, seen, continuation)
        cash, position, acting = act(decision, ledger.position, rule.terms.issuer_decides)
        nothing = jnp.zeros_like(position)
        holding, choosing = decision.actions[0].worth(nothing), decision.realised(nothing)
        european_cash = jnp.where(date < rule.last, holding, choosing)[0]

        discount = ledger.discount * own_side(seen.discount)
        weight = ledger.weight * own_side(seen.weight)
        hedge = ledger.discount * ledger.weight * row_sum(ledger.position * control)
        value = ledger.value + in_memory(discount * weight * cash - hedge)
        european = ledger.european + discount * weight * european_cash
        # Of two grids side by side, only the one with a positive weight is counted.
        actors = jnp.where(acting > 0, weight * acting, 0).sum()
        by_date = put(ledger.by_date, date, stop_gradient(jnp.stack([actors, *path_checks(seen)])))
        return Ledger(own_side(move.state), position, discount, weight, value, european, by_date)


def act(decision: Decision, position: ByMode, issuer_decides: bool) -> tuple[Array, ByMode, ByMode]:
    """The cash, the next position, and the part of this one that does not take the first action.

    It is the transpose of `Decision.realised`. Its derivative also counts the paths that cross a
    boundary between two actions, each of which gains its realised advantage. The fitted
    advantage, which is 0 on the boundary, is taken off that, so the smoothing adds next to no bias.
    """
    first, *others = decision.actions
    remaining, cash, following = position, jnp.zeros_like(position), jnp.zeros_like(position)
    for action, (margin, is_contested, wins) in reversed(
        list(zip(others, decision.challenges, strict=True))
    ):
        width = boundary_width(margin_sums(stop_gradient(margin), is_contested))
        crosses = remaining * jnp.where(is_contested, crossing(margin, width), 0)
        part = jnp.where(wins, remaining, 0) + crosses
        advantage = stop_gradient(-margin if issuer_decides else margin)
        cash += part * action.cash - crosses * advantage
        following += action.lead_on(part)
        remaining -= part
    cash += remaining * first.cash
    return row_sum(cash), following + first.lead_on(remaining), position - remaining


def path_checks(seen: Observation) -> tuple[Array, Array]:
    """Totals that are finite unless an amount, or a feature, is not."""
    return functools.reduce(operator.add, seen.amounts).sum(), seen.features.sum()


def status_after(checks: EitherArray, result: EitherArray, *other_causes: Status) -> Status:
    """Causes come before their symptoms. The last axis of `checks` is that of `path_checks`."""
    xp = namespace(checks, result)
    fails = ~xp.isfinite(checks).reshape(-1, 2).all(0)
    on_paths = {
        "the payoff was NaN or infinite on some path": fails[0],
        "the state or the features were NaN or infinite on some path": fails[1],
    }
    overflow = "a basis function or a discount factor was NaN, or the result overflowed"
    at_last = Status.flagging({overflow: ~xp.isfinite(result).all()})
    return functools.reduce(operator.or_, (Status.flagging(on_paths), *other_causes, at_last))
