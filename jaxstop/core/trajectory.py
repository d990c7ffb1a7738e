"""Run a process forward into observations, and walk back over them. Neither is differentiated."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.fusion import stream
from ..backend.loops import fold, record
from ..contracts.action import ByMode
from ..samplers.draws import Noise
from ..support.types import Index
from .process import FeatureMap, Observation, Process, own_side

# From a date, its observation and the value of what follows it, to the value a date earlier.
StepBack: TypeAlias = Callable[[Index, Observation, ByMode], ByMode]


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
    """Observe the `steps` dates after a date, where -1 is today. Any past the last mean nothing."""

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
        return step_back(after + 1 + number, stream(future, number), later)

    return fold(step, jnp.zeros((process.terms.modes, paths)), count, steps)
