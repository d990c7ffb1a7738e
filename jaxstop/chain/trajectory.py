"""Run a chain forward into observations, and walk back over them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..sampling.samplers import Walk
from ..support.arrays import Index, frozen, select
from ..support.kernels import kernel, when
from .chain import Chain, Move, cash_flow

# From (time, prices, the rest of the state) to rows of features.
FeatureMap = Callable[[Array, Array, Array], Array]


class Observation(eqx.Module):
    """What a regression or a policy needs of one date; far less than the state, for many assets.

    Arrays end in (sides, paths) unless they are the same on all paths.
    """

    features: Array
    payoff: Array
    discount: Array  # back to the date before
    likelihood: Array | None
    survival: Array | None
    # The payoff again, deaf to derivatives in the contract's terms. Decisions read this one, so
    # that the exercise boundary stays put when the strike moves.
    signal: Array | None = None

    @property
    def weight(self) -> Array:
        """The factor on this step that is not discounting."""
        weight = jnp.ones(()) if self.likelihood is None else self.likelihood
        return weight if self.survival is None else weight * self.survival


def first_side(values: Array) -> Array:
    return values[..., 0, :] if values.ndim else values


def observe(
    chain: Chain, features: FeatureMap, date: Index, move: Move, differentiable: bool = False
) -> Observation:
    time, prices = chain.dates[date], move.state[: chain.assets]
    fixed_time, fixed_payoff = frozen((time, chain.payoff))
    return Observation(
        features(fixed_time, prices, move.state[chain.assets :]),
        cash_flow(chain.payoff, chain.assets, time, move.state),
        move.discount,
        move.likelihood,
        chain.payoff.survival(prices),
        cash_flow(fixed_payoff, chain.assets, fixed_time, move.state) if differentiable else None,
    )


def run_forward(
    chain: Chain,
    record: Callable[[Index, Move], PyTree],
    state: Array,
    walk: Walk,
    *,
    origin: Index = -1,
    steps: int,
    sides: int = 1,
) -> PyTree:
    """Record each of the `steps` dates after `origin`; zeros stand for those past the last."""

    def advance(state: Array, step: Array) -> tuple[Array, PyTree]:
        date = origin + 1 + step
        move = chain.move(date, state, walk(step), sides)
        # In reverse mode this slice becomes a padding, which must not fuse with its neighbours.
        return kernel(first_side, move.state), record(date, move)

    def body(state: Array, step: Array) -> tuple[Array, PyTree]:
        return _on_date(chain, origin, step, advance, state, step)

    return lax.scan(body, state, jnp.arange(steps))[1]


def walk_back(
    chain: Chain,
    step_back: Callable[[Index, Observation, Array], tuple[Array, Any]],
    observations: Observation,
    origin: Index = -1,
) -> tuple[Array, Any]:
    """Fold `step_back` over a recording, from its last date, into a value for each mode."""

    def body(later: Array, inputs: tuple[Array, Observation]) -> tuple[Array, Any]:
        step, seen = inputs
        return _on_date(chain, origin, step, step_back, origin + 1 + step, seen, later)

    steps, _, paths = observations.payoff.shape
    nothing = jnp.zeros((chain.rights.modes, paths))
    if steps == 1:
        # A scan of one turn would copy the recording twice.
        value, extra = step_back(origin + 1, select(observations, 0), nothing)
        return value, select(extra, None)
    return lax.scan(body, nothing, (jnp.arange(steps), observations), reverse=True)


def _on_date(chain: Chain, origin: Index, step: Array, function: Any, *arguments: Any) -> PyTree:
    if isinstance(origin, int):
        # Redoing a date while it is in cache beats storing its intermediates for reverse mode.
        return kernel(jax.checkpoint(lambda *a: function(*a), prevent_cse=False), *arguments)
    return when(origin + 1 + step < len(chain.dates), function, *arguments)
