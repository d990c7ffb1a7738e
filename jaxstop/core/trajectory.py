"""Walk a process forward along paths, and back over what was observed on them."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend.fusion import fetch
from ..backend.loops import fold, record, redone, when
from ..contracts.action import ByMode
from ..samplers.draws import Noise
from ..support.types import Index, Tree
from .market import Move
from .process import FeatureMap, Observation, Process, own_side

# From a date, its observation and the value of what follows it, to the value a date earlier.
StepBack: TypeAlias = Callable[[Index, Observation, ByMode], ByMode]


def walk_forward(
    process: Process,
    state: Float[Array, "size paths"],
    noise: Noise,
    visit: Callable[[Tree, Array, Move], tuple[Tree, PyTree]],
    carry: Tree,
    *,
    padding: PyTree = None,
    antithetic: bool = False,
) -> tuple[Float[Array, "size paths"], Tree, PyTree]:
    """Move onto each date in turn, and call `visit(carry, date, move)` there.

    As in `lax.scan`, a visit returns the next carry and an output. The dates that only pad the
    schedule are not visited, and their output is `padding`. This returns the last state, the last
    carry and the outputs by date, and can be differentiated in both modes.
    """

    def arrive(date: Array, normals: Array, before: PyTree) -> PyTree:
        move = process.move(date, before[0], normals, antithetic)
        return own_side(move.state), *visit(before[1], date, move)

    # Redoing a date while it is in cache beats storing its intermediates for reverse mode. The
    # inner `redone` keeps that in one branch, and the outer keeps the draws out of the store.
    @redone
    def step(before: PyTree, date: Array) -> PyTree:
        update = redone(functools.partial(arrive, date, noise(date)))
        state, carry, output = when(date <= process.schedule.last, update, (*before, padding))
        return (state, carry), output

    dates = jnp.arange(process.schedule.length, dtype=jnp.int32)
    (state, carry), outputs = lax.scan(step, (state, carry), dates)
    return state, carry, outputs


def simulate(
    process: Process,
    features: FeatureMap,
    state: Float[Array, "size paths"],
    noise: Noise,
    *,
    after: Index,
    steps: int,
    antithetic: bool,
) -> Observation:
    """Store the observations of the `steps` dates after a date, where -1 is today, for a fit.

    Any past the last date mean nothing. This cannot be differentiated in reverse mode.
    """

    def step(state: Array, number: Index) -> tuple[Array, Observation]:
        date = after + 1 + number
        move = process.move(date, state, noise(number), antithetic)
        return own_side(move.state), process.observe(features, date, move)

    return record(step, state, process.schedule.last - after, steps)


def walk_back(process: Process, step_back: StepBack, future: Observation, after: Index) -> ByMode:
    """Fold `step_back` over the observations after a date, into each mode's value on that date."""
    steps, *_, paths = future.features.shape
    count = 1 if steps == 1 else process.schedule.last - after

    def step(later: ByMode, turn: Index) -> ByMode:
        number = count - 1 - turn
        return step_back(after + 1 + number, fetch(future, number), later)

    return fold(step, jnp.zeros((process.terms.modes, paths)), count, steps)
