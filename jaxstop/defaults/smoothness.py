"""Find out whether a payoff has jumps or corners, by evaluating it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.comparisons import jumping_functions, sites_of
from ..backend.compilation import compiled
from ..backend.staging import staged_in
from ..contracts.richardson import LEAST_STEPS_FOR_THREE_GRIDS
from ..contracts.terms import Terms
from ..core.process import Process, amounts_on
from ..core.schedule import schedule_of
from ..core.simulation import ExtraSteps, Simulation
from ..problem import Problem
from ..support.arrays import stop_gradient, to_device
from ..support.maths import safe_divide
from ..support.types import EitherArray, Index, Scalar
from .pilots import pilot_prices

# Jumps are sought between this many paths, this many times as wide as the model's.
_JUMP_PATHS, _SPREAD = 256, 1.5
# After this many halvings two prices are a float32 rounding apart.
_BISECTIONS = 24
# What is then left of a change is a jump if it passes this share of the largest amount.
_LEAST_JUMP = 2e-3

# After this many halvings a smooth bend has faded, and a corner is still well above rounding.
_CORNER_BISECTIONS = 7
# A corner counts if the slope turns by this share of the largest amount over the prices' range.
_LEAST_CORNER = 0.1
_ROUNDINGS = 4


def extrapolates_at_a_corner(problem: Problem) -> EitherArray:
    """Whether the value is extrapolated over grids of dates, and its payoff has a corner."""
    terms = problem.terms
    if not terms.is_probed:  # The weights for a corner also serve where there is none.
        return np.array(terms.grids > 1)
    extrapolates = terms.grids > 1 and len(problem.dates) > LEAST_STEPS_FOR_THREE_GRIDS
    if extrapolates and not terms.is_smooth and not terms.payoff.reads_every_date:
        return has_corner(stop_gradient(problem.valuation))
    return np.array(False)


@compiled
def has_corner(process: Process) -> Bool[Array, ""]:
    """Whether a payoff without memory has a jump or a concave kink, such as a cap.

    Bisection keeps the half over which it bulges most. For each halving, a smooth bulge falls to a
    quarter and a kink's only to a half.
    """
    time = process.schedule.horizon / 2

    def amount(prices: Array) -> Array:
        return amounts_on(process.terms, process.assets, time, prices)[0]

    def halve(_: Index, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        middle, reach, _ = carry
        points = middle[:, None] + reach[:, None] * jnp.linspace(-1, 1, 5)[:, None]
        amounts = amount(points)
        bulges = amounts[1:-1] - (amounts[:-2] + amounts[2:]) / 2
        return middle + reach * (bulges.argmax(0) - 1) / 2, reach / 2, bulges.max(0)

    low = process.market.final_prices(process.schedule, _SPREAD)
    high, amounts = jnp.roll(low, 1, -1), amount(low)
    start = (low + high) / 2, (high - low) / 2, jnp.zeros_like(amounts)
    *_, bulges = lax.fori_loop(0, _CORNER_BISECTIONS, halve, start)
    rounding = _ROUNDINGS * jnp.finfo(low.dtype).eps * safe_divide(abs(low).max(), low.std(1).max())
    return bulges.max() > (_LEAST_CORNER / 2**_CORNER_BISECTIONS + rounding) * amounts.max()


@compiled
def payoff_jumps(process: Process) -> Scalar:
    """1 if an amount is discontinuous between neighbouring paths of prices, else 0.

    Bisection keeps the half with the larger change. A slope's change fades; a jump's stays.
    """
    terms = process.terms
    if terms.observations is not None:
        times = jnp.sort(jnp.append(process.schedule.times[1:], terms.observations))
        market = process.market
        if isinstance(market, Simulation):
            market = dataclasses.replace(market, mandatory_times=None, extra_steps=ExtraSteps())
        process = dataclasses.replace(process, market=market, schedule=schedule_of(times))
    schedule = process.schedule

    def visit(memory: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        date, prices = inputs
        memory = terms.payoff.remember(date, schedule.time(date), prices, memory)
        probed = terms.probed_amounts(schedule.time(date), prices, memory)
        amounts = jnp.stack([jnp.broadcast_to(amount, _JUMP_PATHS) for amount in probed])
        return memory, jnp.where(date <= schedule.last, amounts, 0)

    def unscaled(prices: Array) -> Float[Array, "dates amounts paths"]:
        memory = process.start(_JUMP_PATHS)[process.market.size :]
        return lax.scan(visit, memory, (jnp.arange(schedule.length), prices))[1]

    prices = pilot_prices(process, _JUMP_PATHS, _SPREAD)
    amounts = unscaled(prices)
    largest = abs(amounts).max((0, 2), keepdims=True)

    def scaled(amounts: Array) -> Array:
        return safe_divide(amounts, largest).reshape(-1, _JUMP_PATHS)

    def halve(_: Index, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = ends
        middle = (low + high) / 2
        at_middle = scaled(unscaled(middle))
        is_lower = abs(at_middle - at_low).max(0) > abs(at_high - at_middle).max(0)
        halves = ((low, middle, at_low, at_middle), (middle, high, at_middle, at_high))
        return tuple(jnp.where(is_lower, *pair) for pair in zip(*halves, strict=True))

    ends = prices, jnp.roll(prices, 1, -1), scaled(amounts), scaled(jnp.roll(amounts, 1, -1))
    _, _, at_low, at_high = lax.fori_loop(0, _BISECTIONS, halve, ends)
    return (abs(at_high - at_low).max() > _LEAST_JUMP).astype(amounts.dtype)


def jumps_in(problem: Problem) -> Scalar:
    """1 if the contract's cash is discontinuous in the prices, and otherwise 0."""
    terms = problem.valuation.terms
    if problem.terms.is_smooth:
        return to_device(np.zeros(()))
    if terms.is_probed:
        return payoff_jumps(stop_gradient(problem.valuation))
    return to_device(np.array(float(bool(jumping_functions(terms)) or not shows_all_jumps(terms))))


def counts_crossings(problem: Problem) -> bool:
    """Whether it may jump, and every jump is at a margin that can be measured."""
    terms = problem.valuation.terms
    return not problem.terms.is_smooth and shows_all_jumps(terms) and bool(jumping_functions(terms))


def missed_jumps_in(problem: Problem) -> Scalar:
    """`jumps_in`, for a derivative that counts the paths which cross where it can."""
    return to_device(np.zeros(())) if counts_crossings(problem) else jumps_in(problem)


def shows_all_jumps(terms: Terms) -> bool:
    return terms.shows_its_jumps and all(sites_of(x).are_all for x in staged_in(terms))
