"""Whether quadrature can serve a problem, and at what sizes."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp

from ..contracts.richardson import LEAST_STEPS_FOR_THREE_GRIDS, MOST_GRIDS
from ..core.process import Process
from ..core.simulation import Simulation
from ..methods.quadrature import Quadrature
from ..problem import Problem
from .layout import SweepSettings, today_lattice
from .steps import Convolution, DirectSum, Step, Stepper

# For as many steps as an American has. With more, each is narrower and needs a finer lattice.
_POINTS = 160
# If nothing jumps, a long schedule takes at most this many times the points. More would gain less
# than the rounding over so many steps.
_FINEST_FOR_KINKS = 2
# A lattice must hold the jumps, and still resolve the diffusion between them.
_TIMES_AS_MANY_FOR_JUMPS = 3
# A cell's parts under a barrier on the dates, and under a payoff that may jump.
_PARTS_AT_A_BARRIER, _PARTS_FOR_ANY_PAYOFF = 15, 63


class Scheme(eqx.Module):
    """A process, and how it is put on lattices."""

    process: Process
    stepper: type[Stepper] = eqx.field(static=True)
    points: int = eqx.field(static=True)
    parts: int = eqx.field(static=True)  # of a cell, on which the terms are read
    # Whether it is differentiated in today's price alone. No value depends on that once the price
    # is random, so most of the derivative need not be compiled.
    only_spot_moves: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(problem: Problem, method: Quadrature) -> "Scheme":
        process, market, payoff = problem.valuation, problem.valuation.market, problem.terms.payoff
        if reason := _obstacle(process):
            raise ValueError(
                f"Quadrature cannot serve this problem: {reason}. Pass a key, such as "
                "key=jax.random.key(0), and no Quadrature as the method, to price by Monte Carlo."
            )
        assert isinstance(market, Simulation)
        if len(problem.dates) > LEAST_STEPS_FOR_THREE_GRIDS:
            process = process.with_grids(MOST_GRIDS)
        parts = _PARTS_AT_A_BARRIER if payoff.dated_barriers() else 1
        parts = parts if problem.terms.is_smooth else _PARTS_FOR_ANY_PAYOFF
        if not market.has_normal_steps or payoff.continuous_barriers():
            return Scheme(process, DirectSum, method.points or _POINTS, parts)
        steps = process.schedule.length * market.equal_steps
        points = _points_for(steps, market.model._has_jumps, values_may_jump=parts > 1)
        return Scheme(process, Convolution, method.points or points, parts)

    def laid_out(self, settings: SweepSettings) -> tuple[Stepper, Step]:
        """The steps, with an axis for the dates and one for the steps that lead to each."""
        market, schedule = self.process.market, self.process.schedule
        assert isinstance(market, Simulation)
        equal_steps = max(market.equal_steps, round(self.stepper.least_steps / schedule.length))
        market = dataclasses.replace(market, equal_steps=equal_steps)
        count = schedule.length * equal_steps
        stepper = self.stepper(market, self.process.terms, self.points, count, self.only_spot_moves)
        starts, ends = jax.vmap(functools.partial(market.grid, schedule))(
            jnp.arange(schedule.length)
        )
        today = today_lattice(market, self.points, settings.bump)
        after = stepper.lattices(today, starts.ravel(), ends.ravel(), settings)
        before = dataclasses.replace(
            after,
            centre=jnp.append(today.centre, after.centre[:-1]),
            spacing=jnp.append(today.spacing, after.spacing[:-1]),
            bend=None if after.bend is None else jnp.roll(after.bend, 1),
        )
        steps = Step(starts.ravel(), ends.ravel(), before, after)
        steps = steps._replace(law=jax.vmap(stepper.law)(steps))
        return stepper, jax.tree.map(lambda x: x.reshape(*starts.shape, *x.shape[1:]), steps)


def _points_for(steps: int, prices_jump: bool, values_may_jump: bool) -> int:
    finer = math.sqrt(max(steps / Convolution.least_steps, 1))
    if prices_jump:
        finer *= _TIMES_AS_MANY_FOR_JUMPS
    elif not values_may_jump:
        finer = min(finer, _FINEST_FOR_KINKS)
    return 16 * round(_POINTS * finer / 16)


def _obstacle(process: Process) -> str | None:
    market = process.market
    if not isinstance(market, Simulation):
        return "given Paths do not say where a step from any other price would lead"
    if market.assets > 1:
        return f"the model has {market.assets} assets, and the state must be one number"
    if market.size > 1:
        return f"the model's state has {market.size} numbers, and must be one"
    if process.memory_size:
        return "the payoff remembers the path, and the state must be one number"
    if market.factors > 1 and not market.has_normal_steps:
        return (
            f"the model takes {market.factors} normals a step, and one with your own step or "
            "discount must take one"
        )
    return None
