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
from ..support.arrays import Index, by_row, pick, safe_divide
from ..support.derivatives import crossing
from ..support.kernels import kernel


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
        def evaluate(surface: Surface, features: Array, payoff: Array) -> tuple[Array, Array]:
            continuation = surface(self.basis, features, payoff)
            correction = jnp.where(payoff > 0, by_row(surface.correction, continuation), 0)
            return continuation, self.rights.after_holding(continuation) + correction

        continuation, hold = kernel(evaluate, pick(self.surfaces, date), features, payoff)
        remainder = self.rights.after_exercise(date, continuation)
        allowed = by_row(self.rights.allowed(date), hold)
        return Choice(
            hold, remainder, allowed, allowed & (payoff > 0) & (payoff + remainder > hold)
        )

    def step_back(self, date: Index, seen: Observation, later: Array | None) -> tuple[Array, Array]:
        """Each mode's value a date earlier, and whether it exercised.

        `later` is what each path goes on to collect after this date; without it, the fitted
        continuation value stands in.
        """
        choice = self.choose(
            date, seen.features, seen.payoff if seen.signal is None else seen.signal
        )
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
            value -= _control(seen, factor * estimate)
        # A NaN payoff or fit would otherwise pass for a decision to hold.
        return jnp.where(jnp.isfinite(payoff + first_side(choice.hold)), value, jnp.nan), exercised


def _control(seen: Observation, worth: Array) -> Array:
    """The odd part of a step's fitted worth, which with a good fit is most of its noise.

    The draws and their mirror image are equally likely, so its mean is zero whatever the fit.
    """
    odd_part = (worth[:, 0] - worth[:, 1]) / 2
    if seen.likelihood is None:
        return odd_part
    # A steered path far from the money has a large weight, which would magnify the fit's errors.
    is_plain = seen.likelihood[0] == seen.likelihood[1]
    return jnp.where(is_plain | ((seen.payoff[0] > 0) & (seen.payoff[1] > 0)), odd_part, 0)


def _boundary_term(choice: Choice, signal: Array, advantage: Array) -> Array:
    """Zero, with the derivative that comes from paths crossing the exercise boundary.

    A path that crosses gains its realised advantage. The fitted advantage, which is 0 on the
    boundary, is taken off it, and so the width of the smoothing adds next to no bias.
    """
    margin = first_side(signal + choice.remainder - choice.hold)
    is_open = first_side(choice.allowed & (signal > 0))
    width = boundary_width(margin_sums(margin, is_open))
    surprise = jnp.where(is_open, advantage - margin, 0)
    return crossing(margin, lax.stop_gradient(width)) * lax.stop_gradient(surprise)


def margin_sums(margin: Array, is_open: Array) -> Array:
    """Counts and total sizes of the margins by which exercise wins, and of all margins."""
    groups = jnp.stack([is_open & (margin > 0), is_open]).astype(margin.dtype)
    return jnp.stack([groups, groups * jnp.abs(margin)]).sum(-1, keepdims=True)


def boundary_width(sums: Array) -> Array:
    """How small a margin counts as on the boundary, for each mode."""
    winning, overall = safe_divide(sums[1], sums[0])
    return jnp.maximum(0.5 * winning, 0.02 * overall)
