"""Follow one contract along the scenarios, and say what is held at each time."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...backend.loops import redone, when
from ...backend.rows import row_sum
from ...contracts.action import ByMode
from ...contracts.delivery import Delivery, Record
from ...contracts.terms import Amounts, Terms, Way
from ...core.bellman import Comparison, Decision, bellman
from ...core.market import Move, SubSteps
from ...core.numeraire import Numeraire
from ...core.process import Process, own_side
from ...core.simulation import Simulation
from ...methods.decision_rule import DecisionRule
from ...regression.designs.design import points_of
from ...regression.solvers.linear_fit import LinearFit
from ...support.arrays import pick, select, stop_gradient, zeros
from ...support.derivatives import smooth_step
from ...support.maths import by_row, safe_divide
from ...support.types import Scalar
from ..valuation import band_width
from .scenarios import Link, OwnPaths

# For a derivative, a path is knocked out in part if its chance of survival is this near its draw.
_BARRIER_BAND = 0.1
# A price smooths only the second-order effect of a boundary's move, and an exposure all of it.
_NARROWING = 0.25


class _Flows(NamedTuple):
    """Discounted totals over the paths on a step, which put the fitted values to the test."""

    fitted: Scalar
    cash: Scalar
    rebate: Scalar  # paid on the way to the step's end


class _Path(NamedTuple):
    state: Float[Array, "size paths"]
    discount: Float[Array, " paths"]  # from the contract's money of the time to the book's of today
    survival: Float[Array, " paths"]
    position: ByMode
    record: Record | None


class Itinerary(eqx.Module):
    """The steps of the scenarios on which a contract must see the prices."""

    steps: Int[Array, " steps"]
    rule_dates: Int[Array, " steps"]  # -1 on a step that is none of the rule's dates
    is_visited: Bool[Array, " steps"]  # on other steps it only watches
    # For each time when the book is valued:
    places: Int[Array, " watched"]
    is_live: Bool[Array, " watched"]  # False once the last step has passed


class Position(eqx.Module):
    """Its process has a date for each step of its itinerary."""

    process: Process
    rule: DecisionRule
    numeraire: Numeraire | None  # in whose units the rule is
    delivery: Delivery | None
    itinerary: Itinerary
    # Contracts in several currencies share a program, so each picks its own link among theirs.
    links: tuple[Link, ...] = eqx.field(static=True)
    link: Int[Array, ""]
    owner: Int[Array, ""]  # the contract's place in the book
    size: Scalar
    derivative: LinearFit | None = None

    def follow(
        self, paths: OwnPaths, is_smoothed: bool = False
    ) -> tuple[Float[Array, "watched paths"], Float[Array, " watched"]]:
        """Its value in the netting set's currency, at each time when the book is valued.

        Then by how much the fitted values exceed the cash that follows them, over all the paths.
        If it `is_smoothed`, a path that is next to a boundary lies partly on each side.
        """
        process, plan, count = self.process, self.itinerary, len(paths.barrier_draws)
        ones = jnp.ones(count)
        position = ones * (jnp.arange(process.terms.modes) == 0)[:, None]
        record = None if self.delivery is None else self.delivery.blank(count)
        todays_rate = stop_gradient(paths.exchange_rates[self.link, 0])
        start = _Path(process.start(count), todays_rate, ones, position, record)
        settle = jax.jit(functools.partial(self._settle, paths.barrier_draws, is_smoothed))
        nothing = zeros(jax.eval_shape(settle, jnp.int32(0), ones, None, start)[1])

        def arrive(step: Array, market: PyTree, before: PyTree) -> PyTree:
            (state, exchange_rate, discount), path = market, before[0]
            discount = stop_gradient(discount * exchange_rate)
            move = self._move(step, path.state, state, safe_divide(discount, path.discount))
            seen = own_side(process.observe(lambda time, prices, rest: prices, step, move))
            held = self.size * path.discount * path.survival * path.position
            rebate = jnp.zeros(()) if seen.rebate is None else jnp.sum(held * seen.rebate)
            survival, position = path.survival * seen.weight, seen.arriving(path.position)
            way = move.way and Way(move.way.memory[:, :1])
            path, (value, fitted, cash) = when(
                pick(plan.is_visited, step),
                lambda before: settle(step, exchange_rate, way, before[0]),
                (_Path(own_side(move.state), discount, survival, position, path.record), nothing),
            )
            return path, (value, stop_gradient(_Flows(fitted, cash, rebate)))

        @redone
        def advance(path: _Path, inputs: PyTree) -> tuple[_Path, PyTree]:
            update, blank = redone(functools.partial(arrive, *inputs)), _Flows(*jnp.zeros(3))
            return when(inputs[0] <= process.schedule.last, update, (path, (nothing[0], blank)))

        market = select((paths.states, paths.exchange_rates), (self.link, plan.steps))
        steps = jnp.arange(process.schedule.length, dtype=jnp.int32)
        values, flows = lax.scan(advance, start, (steps, (*market, paths.discounts[plan.steps])))[1]
        to_come = lax.cumsum(flows.cash + flows.rebate, reverse=True) - flows.rebate
        by_step = values, flows.fitted - to_come
        return jax.tree.map(lambda x: by_row(plan.is_live, x) * x[plan.places], by_step)

    def _move(self, step: Array, before: Array, state: Array, discount: Array) -> Move:
        """The step that the scenarios took to this state of the market."""
        process, market = self.process, self.process.market
        assert isinstance(market, Simulation)
        start, end = process.schedule.time(step - 1), process.schedule.time(step)
        earlier, state, discount = before[: market.size, None], state[:, None], discount[None]
        barriers = process.terms.payoff.continuous_barriers()
        move = Move(
            state, discount, passage=market.passage(barriers, start, end, earlier, state, discount)
        )
        if process.terms.observations is not None:
            taken = start, end, state[: market.assets], discount
            move = move._replace(steps_taken=SubSteps(*(x[None] for x in taken)))
        return process.after(step, before, move)

    def _settle(
        self,
        barrier_draws: Array,
        is_smoothed: bool,
        step: Array,
        exchange_rate: Array,
        way: Way | None,
        path: _Path,
    ) -> tuple[_Path, tuple[Array, Scalar, Scalar]]:
        """A path is knocked out once its chance of survival falls below its uniform draw."""
        time, prices = self.process.schedule.time(step), path.state[: self.process.assets]
        date = pick(self.itinerary.rule_dates, step)
        decision, worths, unit, amounts = self._decide(step, jnp.maximum(date, 0), path.state, way)
        taking = _taking_in_part if is_smoothed else _taking
        cash, following, acting = decision.carry_forward(path.position, taking)
        alive = _alive(path.survival, barrier_draws, _BARRIER_BAND * is_smoothed)
        value, weight = (
            alive * row_sum(path.position * worths),
            self.size * path.discount * path.survival,
        )
        # An American is held on its finest grid, which loses about what it gains on the next.
        expected = worths if self.rule.terms.grids == 1 else 2 * worths - jnp.roll(worths, -1, 0)
        fitted = jnp.sum(weight * path.position * expected)
        cash = jnp.where(date >= 0, jnp.sum(weight * unit * cash), 0)
        record = path.record
        if self.delivery is not None and record is not None:
            value += self.delivery.worth(time, prices, record)

            def cash_under(terms: Terms) -> Array:
                rule = dataclasses.replace(self.rule, terms=terms)
                other = decision.paying(rule.actions(jnp.maximum(date, 0), amounts))
                return row_sum(path.position * other.realised(jnp.zeros_like(path.position)))

            new = self.delivery.delivered(row_sum(acting), cash_under, self.rule.terms)
            record = self.delivery.after(time, prices, record, (date >= 0) * new)
        value *= self.size * exchange_rate
        position = jnp.where(date >= 0, following * (date < self.rule.last), path.position)
        return path._replace(position=position, record=record), (value, fitted, cash)

    def _decide(
        self, step: Array, date: Array, state: Array, way: Way | None
    ) -> tuple[Decision, ByMode, Array | float, Amounts]:
        """The decision, each mode's worth in money before it, the unit of its cash, and amounts."""
        process, rule = self.process.with_numeraire(self.numeraire), self.rule
        arrival = process.arrival(step, state)._replace(way=way)
        points = points_of(process.observe(rule.features, step, arrival))
        unit = 1.0 if arrival.log_unit is None else jnp.exp(own_side(arrival.log_unit))
        continuation = rule.continuation(date, points)
        if self.derivative is not None:
            continuation += pick(self.derivative, date)(rule.basis, stop_gradient(points))
        if rule.terms.is_option:
            continuation = jnp.where(continuation < 0, 0, continuation)
        actions = rule.actions(date, points.amounts)
        worths = unit * bellman(actions, continuation).value
        if self.delivery is not None:
            time, prices = process.schedule.time(step), state[: process.assets]
            actions = self.delivery.weighed(actions, time, prices, unit)
        return rule.choose(date, actions, continuation), worths, unit, points.amounts


def _taking(comparison: Comparison, held: ByMode) -> tuple[ByMode, int]:
    return jnp.where(comparison.wins, held, 0), 0


def _taking_in_part(comparison: Comparison, held: ByMode) -> tuple[ByMode, int]:
    share = smooth_step(comparison.margin, _NARROWING * band_width(comparison))
    return held * jnp.where(comparison.is_contested, share, comparison.wins), 0


def _alive(survival: Array, draws: Array, band: float) -> Array:
    """The band narrows towards 0 and 1, so that what is certain stays so."""
    return smooth_step(survival - draws, jnp.minimum(band, jnp.minimum(draws, 1 - draws)))
