"""One date of dynamic programming under fitted continuation values."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..chain.trajectory import Observation, first_side
from ..contracts.contract import Rights
from ..regression.bases import Basis
from ..regression.surface import Surface
from ..support.arrays import Index, by_row, safe_divide, select
from ..support.compilation import kernel
from ..support.derivatives import crossing


class Choice(NamedTuple):
    """For each mode: the fitted worth of holding, of what exercise leaves, and the decision."""

    hold: Array
    remainder: Array
    allowed: Array
    exercise: Array


class Rule(eqx.Module):
    surfaces: Surface
    basis: Basis
    rights: Rights

    def choose(self, date: Index, features: Array, payoff: Array) -> Choice:
        continuation = kernel(
            lambda surface, *a: surface(self.basis, *a), select(self.surfaces, date), features, payoff
        )
        hold = self.rights.after_holding(continuation)
        remainder = self.rights.after_exercise(date, continuation)
        allowed = by_row(self.rights.allowed(date), hold)
        return Choice(hold, remainder, allowed, allowed & (payoff > 0) & (payoff + remainder > hold))

    def step_back(self, date: Index, seen: Observation, later: Array | None) -> tuple[Array, Array]:
        """Each mode's value a date earlier, and whether it exercised.

        `later` is what each path goes on to collect after this date; without it, the fitted
        continuation value stands in.
        """
        choice = self.choose(date, seen.features, seen.payoff if seen.signal is None else seen.signal)
        taken = jnp.where(choice.allowed, seen.payoff + choice.remainder, -jnp.inf)
        estimate = jnp.maximum(choice.hold, taken)
        exercised, payoff = first_side(choice.exercise), first_side(seen.payoff)
        if later is None:
            value = first_side(estimate)
        else:
            take = payoff + self.rights.after_exercise(date, later)
            hold = self.rights.after_holding(later)
            value = jnp.where(exercised, take, hold)
            if seen.signal is not None:
                value += _boundary_term(choice, seen.signal, take - hold)
        factor = seen.discount * seen.weight
        value *= first_side(factor)
        if len(seen.payoff) == 2:
            # The draws and their mirror image are equally likely, so this control has mean
            # zero whatever the fit; with a good fit it is most of the step's noise.
            worth = factor * estimate
            value -= (worth[:, 0] - worth[:, 1]) / 2
        # A NaN payoff would otherwise pass for a decision to hold.
        return jnp.where(jnp.isfinite(payoff), value, jnp.nan), exercised


def _boundary_term(choice: Choice, signal: Array, advantage: Array) -> Array:
    """Zero, with the derivative that comes from paths crossing the exercise boundary.

    A path that crosses gains its realised advantage. The fitted advantage, which is 0 on the
    boundary, is taken off it, and so the width of the smoothing adds next to no bias.
    """
    margin = first_side(signal + choice.remainder - choice.hold)
    is_open = first_side(choice.allowed & (signal > 0))

    def mean_size(where: Array) -> Array:
        total = jnp.where(where, jnp.abs(margin), 0).sum(-1, keepdims=True)
        return safe_divide(total, where.sum(-1, keepdims=True, dtype=total.dtype))

    width = jnp.maximum(0.5 * mean_size(is_open & (margin > 0)), 0.02 * mean_size(is_open))
    surprise = jnp.where(is_open, advantage - margin, 0)
    return crossing(margin, lax.stop_gradient(width)) * lax.stop_gradient(surprise)
