"""Follow one contract along the book's paths, and say what is held at each time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...backend.chunks import Batch
from ...backend.loops import when
from ...backend.rows import row_sum
from ...contracts.action import ByMode
from ...contracts.delivery import Delivery, Record
from ...contracts.terms import Amounts, Terms, Way
from ...core.bellman import Decision, bellman
from ...core.market import Move
from ...core.numeraire import Numeraire
from ...core.process import Process, own_side
from ...core.trajectory import walk_forward
from ...methods.decision_rule import DecisionRule
from ...regression.designs.design import points_of
from ...regression.solvers.linear_fit import LinearFit
from ...samplers.draws import Draws
from ...support.arrays import pick, stop_gradient, zeros
from ...support.types import Scalar
from ..valuation import act

# A price smooths only the second-order effect of a boundary's move, and an exposure all of it.
_NARROWING = 0.25


class Holdings(NamedTuple):
    """The contract's modes and anything that it has delivered. What is left over has ended."""

    shares: Float[Array, "kinds paths"]
    worths: Float[Array, "kinds paths"]  # of the whole position, in money of the time
    discount: Float[Array, " paths"]

    @property
    def value(self) -> Float[Array, " paths"]:
        return row_sum(self.shares * self.worths)


class Flows(NamedTuple):
    """Discounted totals over the paths on a step, which put the fitted values to the test."""

    fitted: Scalar
    cash: Scalar
    rebate: Scalar  # paid on the way to the step's end


class _Path(NamedTuple):
    discount: Float[Array, " paths"]
    survival: Float[Array, " paths"]
    position: ByMode
    record: Record | None


class Position(eqx.Module):
    """Its process has the book's market and steps. Its rule has dates of its own among them."""

    process: Process
    rule: DecisionRule
    numeraire: Numeraire | None  # in whose units the rule is
    delivery: Delivery | None
    size: Scalar
    rule_dates: Int[Array, " steps"]  # -1 on a step that is none of them
    is_visited: Bool[Array, " steps"]  # on other steps only the market moves
    derivative: LinearFit | None = None

    def follow(
        self,
        draws: Draws,
        batch: Batch,
        barrier_draws: Float[Array, " paths"],
        read: Callable[[Array, Holdings], PyTree],
    ) -> tuple[PyTree, Flows]:
        """For each step, `read(step, holdings)` and the flows; zeros where there is no visit.

        A path is knocked out once its chance of survival falls below its uniform draw.
        """
        process, ones = self.process, jnp.ones(batch.size)
        noise = process.market.noise(draws, batch, 0, process.schedule.length)
        position = ones * (jnp.arange(process.terms.modes) == 0)[:, None]
        record = None if self.delivery is None else self.delivery.blank(batch.size)
        state, start = process.start(batch.size), _Path(ones, ones, position, record)
        settle = jax.jit(functools.partial(self._settle, barrier_draws, read))
        nothing = zeros(jax.eval_shape(settle, jnp.int32(0), state, None, start)[1])

        def visit(path: _Path, step: Array, move: Move) -> tuple[_Path, PyTree]:
            seen = own_side(process.observe(lambda time, prices, rest: prices, step, move))
            held = self.size * path.discount * path.survival * path.position
            rebate = jnp.zeros(()) if seen.rebate is None else jnp.sum(held * seen.rebate)
            discount, survival = path.discount * seen.discount, path.survival * seen.weight
            arrived = _Path(discount, survival, seen.arriving(path.position), path.record)
            way = move.way and Way(move.way.memory[:, :1])
            path, (found, fitted, cash) = when(
                pick(self.is_visited, step),
                lambda before: settle(step, own_side(move.state), way, before[0]),
                (arrived, nothing),
            )
            return path, (found, stop_gradient(Flows(fitted, cash, rebate)))

        padding = nothing[0], Flows(*jnp.zeros(3))
        return walk_forward(process, state, noise, visit, start, padding=padding)[2]

    def _settle(
        self,
        barrier_draws: Array,
        read: Callable[[Array, Holdings], PyTree],
        step: Array,
        state: Array,
        way: Way | None,
        path: _Path,
    ) -> tuple[_Path, tuple[PyTree, Scalar, Scalar]]:
        time, prices = self.process.schedule.time(step), state[: self.process.assets]
        date = pick(self.rule_dates, step)
        decision, worths, unit, amounts = self._decide(step, jnp.maximum(date, 0), state, way)
        cash, following, acting = act(decision, path.position, _NARROWING)
        # A knock-out is all or nothing on a path, but has the derivative of its chance.
        alive = (path.survival > barrier_draws) + path.survival - stop_gradient(path.survival)
        shares, weight = alive * path.position, self.size * path.discount * path.survival
        # An American is held on its finest grid, which loses about what it gains on the next.
        expected = worths if self.rule.terms.grids == 1 else 2 * worths - jnp.roll(worths, -1, 0)
        fitted = jnp.sum(weight * path.position * expected)
        cash = jnp.where(date >= 0, jnp.sum(weight * unit * cash), 0)
        record = path.record
        if self.delivery is not None and record is not None:
            delivered = self.delivery.holdings(time, prices, record)
            shares, worths = map(jnp.concatenate, zip((shares, worths), delivered, strict=True))

            def cash_under(terms: Terms) -> Array:
                rule = dataclasses.replace(self.rule, terms=terms)
                other = decision.paying(rule.actions(jnp.maximum(date, 0), amounts))
                return row_sum(path.position * other.realised(jnp.zeros_like(path.position)))

            new = self.delivery.delivered(row_sum(acting), cash_under, self.rule.terms)
            record = self.delivery.after(time, prices, record, (date >= 0) * new)
        found = read(step, Holdings(shares, self.size * worths, path.discount))
        position = jnp.where(date >= 0, following * (date < self.rule.last), path.position)
        return path._replace(position=position, record=record), (found, fitted, cash)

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
