"""Follow a policy forward along fresh paths."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..backend.chunks import Batch, Chunks, Placement
from ..backend.comparisons import Bands, flipped
from ..backend.fusion import in_memory, unfused
from ..backend.rows import over_neighbours, row_sum, weighted_row_sum
from ..contracts.action import ByMode
from ..contracts.richardson import Extrapolation
from ..contracts.terms import Amounts, Date
from ..core.bellman import Comparison, Decision
from ..core.market import Move
from ..core.process import Observation, Process, count_features, own_side
from ..core.trajectory import walk_forward
from ..methods.boundary_correction import boundary_width, margin_terms
from ..methods.decision_rule import DecisionRule
from ..regression.solvers.regressor import Points
from ..results.status import Status
from ..samplers.bits import derive
from ..samplers.draws import Draws, Noise
from ..samplers.independent import uniforms
from ..support.arrays import namespace, stop_gradient, zeros
from ..support.derivatives import crossing, parabolic_kernel
from ..support.types import EitherArray, Scalar
from .jumps import drawn_crossings
from .margins import Events, as_one_axis, events_of

# How many totals `path_checks` gives.
CHECKS = 2


class PathAccount(NamedTuple):
    """Each path's account of the dates so far."""

    position: Float[Array, "modes paths"]  # how much of the contract is held, in each mode
    discount: Float[Array, " paths"]
    weight: Float[Array, " paths"]  # likelihood ratios and survival
    numeraire_ratio: Float[Array, " paths"] | None  # a likelihood ratio within the discount
    value: Float[Array, "grids paths"]
    control_variate: Float[Array, "grids paths"]  # which the value is net of
    grid_loss: Float[Array, " paths"]  # about what a grid of levels has cost
    european: Float[Array, " paths"]  # the value of having a choice on the last date alone


class Valuation(eqx.Module):
    """A rule, a process to value it on, and how the paths are made."""

    process: Process
    rule: DecisionRule
    draws: Draws
    placement: Placement
    extrapolation: Extrapolation
    control: bool = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)  # whose spread gives a price its error
    bands: list[Bands] | None = None  # if a derivative is to count the paths that cross jumps
    time_to_jumps: Scalar | None = None  # by when many paths have come next to one
    has_figures_by_date: bool = eqx.field(static=True, default=True)  # a book's price needs none

    def chunks(self, replicates: int) -> Chunks:
        features = count_features(self.rule.features, self.process.assets, self.process.size)
        # A gradient keeps as much again, and must see the same chunks as its price.
        width = 2 * self.process.width(features, self.rule.basis.count(features))
        return self.placement.streamed(self.paths, width, replicates, self.draws.sampler.unit)

    def follow(
        self, batch: Batch, bumps: Float[Array, "assets paths"] | None = None
    ) -> tuple[Float[Array, "size paths"], PathAccount, Float[Array, "dates totals"]]:
        """Run a chunk of paths from today's state, with any bumps added to its prices.

        Beside the last state and account, this gives totals for each date: the `path_checks`, the
        weight of the paths that are still in today's mode and of those that act, and any level
        and cash flow.
        """
        process = self.process
        start = process.start(batch.size)
        if bumps is not None:
            start += jnp.pad(bumps, ((0, len(start) - len(bumps)), (0, 0)))
        noise = process.market.noise(self.draws, batch, 0, process.schedule.length)
        state, account, totals, events = self.walk(
            start, noise, batch.valid, self.bands is not None
        )
        if self.bands is None:
            return state, account, totals
        lots = jnp.stack([uniforms(derive(self.draws.seed, -n), batch.indices) for n in (2, 3)])
        drawn, fixed = drawn_crossings(events, self.bands, batch.valid, lots), stop_gradient(self)
        terms = flipped(fixed.process.terms, drawn.sites, self.bands, drawn.distances)
        past_the_jump = dataclasses.replace(fixed.process, terms=terms)
        rerun = dataclasses.replace(fixed, process=past_the_jump, control=False)
        _, other, *_ = rerun.walk(
            drawn.of(start),
            lambda date: drawn.of(noise(date)),
            drawn.of(batch.valid),
            measures=False,
        )
        value = account.value + drawn.term(account.value + account.control_variate, other.value)
        european = account.european + drawn.term(account.european, other.european)
        return state, account._replace(value=value, european=european), totals

    def walk(
        self, start: Float[Array, "size paths"], noise: Noise, valid: Array, measures: bool
    ) -> tuple[Array, PathAccount, Array, list[Events]]:
        """What `follow` gives but for jumps, and if it `measures`, the margins of those."""
        process, terms, paths = self.process, self.process.terms, len(valid)
        ones, nothing = jnp.ones(paths), jnp.zeros(paths)
        blank = PathAccount(
            position=ones * (valid & (np.arange(terms.modes) < terms.grids)[:, None]),
            discount=ones,
            weight=ones,
            numeraire_ratio=None if process.numeraire is None else ones,
            value=jnp.zeros((terms.grids, paths)),
            control_variate=jnp.zeros((terms.grids, paths)),
            grid_loss=nothing,
            european=nothing,
        )

        def events(date: Array, move: Move, position: ByMode) -> list[Events]:
            return events_of(process, self.bands, date, move, position) if measures else []

        def visit(account: PathAccount, date: Array, move: Move) -> tuple[PathAccount, PyTree]:
            following, totals = self._visit(account, date, move)
            return following, (totals, events(date, move, account.position))

        def first_events() -> list[Events]:
            return events(jnp.int32(0), process.move(0, start, noise(0)), blank.position)

        no_events = zeros(jax.eval_shape(first_events)) if measures else []
        figures = (4 if terms.has_profile else 2) if self.has_figures_by_date else 0
        padding = jnp.zeros(CHECKS + figures), no_events
        state, account, (totals, found) = walk_forward(
            process, start, noise, visit, blank, padding=padding, antithetic=self.control
        )
        return state, account, totals, as_one_axis(found)

    def _visit(self, account: PathAccount, date: Array, move: Move) -> tuple[PathAccount, Array]:
        """Decide, and book what is paid."""
        process = self.process
        rule = eqx.tree_at(lambda rule: rule.terms, self.rule, process.terms)
        seen = process.observe(functools.partial(unfused, rule.features), date, move)
        # Decisions are deaf to derivatives in the contract's terms, so that the exercise
        # boundary stays put when the strike moves.
        fixed_rule, time = stop_gradient((rule, process.schedule.time(date)))
        fixed_amounts = stop_gradient(process).amounts(time, move)
        continuation = rule.continuation(date, Points(seen.features, fixed_amounts))
        decision = fixed_rule.decide(date, *own_side((fixed_amounts, continuation)))
        decision = decision.paying(rule.actions(date, own_side(seen.amounts)))

        control = rule.control_variate(date, seen, continuation)
        own, by_grid = own_side(seen), rule.terms.by_grid
        cash, position, acting = act(decision, own.arriving(account.position))
        european_cash = jnp.zeros(())
        if rule.terms.has_european:
            nothing = jnp.zeros_like(position)
            holding, choosing = decision.actions[0].worth(nothing), decision.realised(nothing)
            european_cash = jnp.where(date < rule.last, holding, choosing)[0]

        discount, weight = account.discount * own.discount, account.weight * own.weight
        numeraire_ratio = account.numeraire_ratio
        if numeraire_ratio is not None and move.numeraire_ratio is not None:
            numeraire_ratio *= own_side(move.numeraire_ratio)
        held = account.discount * account.weight * account.position
        control_variate = by_grid(held * control)
        paid = discount * weight * by_grid(cash)
        if own.rebate is not None:
            paid += by_grid(held * own.rebate)
        grid_loss = account.grid_loss
        if not rule.terms.is_exact:
            lost = _lost_to_the_grid(
                fixed_rule, date, *own_side((fixed_amounts, continuation)), decision
            )
            grid_loss += stop_gradient(discount * weight * row_sum(account.position * lost))
        chance = weight if numeraire_ratio is None else weight * numeraire_ratio
        profile = [weight * position[0], chance * by_grid(acting)[0]]
        if rule.terms.has_profile:
            levels = rule.terms.levels_after(Date(date, date >= rule.last))
            profile += [chance * weighted_row_sum(levels, position), paid[0]]
        profile = profile if self.has_figures_by_date else []
        totals = jnp.stack([*path_checks(seen), *map(jnp.sum, profile)])
        account = PathAccount(
            position,
            discount,
            weight,
            numeraire_ratio,
            account.value + in_memory(paid - control_variate),
            account.control_variate + stop_gradient(control_variate),
            grid_loss,
            account.european + discount * weight * european_cash,
        )
        return account, stop_gradient(totals)


def _lost_to_the_grid(
    rule: DecisionRule, date: Array, amounts: Amounts, continuation: ByMode, decision: Decision
) -> ByMode:
    """By how much less the fit values the same trades on a grid that is twice as rough."""
    decision, continuation = stop_gradient((decision, continuation))
    rougher = rule.terms.roughened().actions(Date(date, date >= rule.last), amounts)
    return decision.realised(continuation) - decision.paying(rougher).realised(continuation)


def act(decision: Decision, position: ByMode) -> tuple[ByMode, ...]:
    """`Decision.carry_forward` on paths, with a derivative that counts those which change sides.

    Each path that crosses the boundary between two actions gains its realised advantage. The fitted
    advantage, which is 0 on the boundary, is taken off that, so the smoothing adds next to no bias.
    """

    def taking(comparison: Comparison, held: ByMode) -> tuple[ByMode, ByMode]:
        (margin, is_contested, wins, decider), width = comparison, band_width(comparison)
        crosses = held * jnp.where(is_contested, crossing(margin, width, parabolic_kernel), 0)
        advantage = stop_gradient(decider * margin)
        return jnp.where(wins, held, 0) + crosses, -crosses * advantage

    return decision.carry_forward(position, taking)


def band_width(comparison: Comparison) -> ByMode:
    """How near to 0 a margin must be for its path to count as next to the boundary."""
    # A width that depended on the path's own margin would favour one side of the boundary.
    own = margin_terms(stop_gradient(comparison.margin), comparison.is_contested)
    return boundary_width(over_neighbours(jnp.sum, own) - own)


def path_checks(seen: Observation) -> tuple[Array, Array]:
    """Totals that are finite unless an amount, or a feature, is not."""
    return functools.reduce(operator.add, seen.amounts).sum(), row_sum(seen.features).sum()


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
