"""What a path does between two steps, for barriers that are watched all the time.

Given its ends, a diffusion over a short step is a Brownian bridge, whose chance of staying on one
side of a level is known. Assets and barriers are taken one at a time.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.rows import row_max
from ..payoffs.payoff import Barriers, Prices
from ..support.maths import safe_log

# A bridge with a larger exponent has no chance of a touch that float64 could tell from 0.
_LARGEST_EXPONENT = 40.0
# A move of more standard deviations is a jump, which passes a barrier without stopping at it.
_LARGEST_DIFFUSION = 6.0

# The prices at one end of a step. Many ends may share a start.
End = Float[Array, "assets *#paths"]


class BarrierPassage(NamedTuple):
    survival: Float[Array, "..."]
    discounted_survival: Float[Array, "..."]
    # For each barrier, what 1 paid on first touching it is worth at the start.
    touches: Float[Array, "..."]

    def joined(self) -> "BarrierPassage":
        """One passage from several in a row, which lie along the first axis."""
        reached = jnp.cumprod(self.discounted_survival, 0)
        touches = self.touches[0] + jnp.sum(reached[:-1, None] * self.touches[1:], 0)
        return BarrierPassage(self.survival.prod(0), reached[-1], touches)


def passage(
    barriers: Barriers, ends: tuple[End, End], variance: Array, discount: Array, log: bool
) -> BarrierPassage:
    """`variance` is that of each price over the step, or with `log` that of its logarithm."""
    coordinate = safe_log if log else jnp.asarray
    before, after = map(coordinate, ends)
    diffuses = jnp.all((after - before) ** 2 <= _LARGEST_DIFFUSION**2 * variance, 0)
    starts_inside, misses = jnp.array(True), []
    for side, level in barriers.items():
        near, far = (side * (coordinate(level) - end) for end in (before, after))
        starts_inside &= jnp.all(near > 0, 0)
        misses.append(_miss_chance(near, far, variance).prod(0))
    survival = functools.reduce(operator.mul, misses)
    # A touch comes halfway through the step, on average.
    touches = jnp.where(starts_inside & diffuses, 1 - jnp.stack(misses), 0) * (1 + discount) / 2
    return BarrierPassage(survival, survival * discount, touches)


def _miss_chance(before: Array, after: Array, variance: Array) -> Array:
    """From the distances to a barrier at the two ends."""
    product = 2 * jnp.maximum(before, 0) * jnp.maximum(after, 0)
    is_near = ~(product >= _LARGEST_EXPONENT * variance)  # so that a NaN shows
    chance = -jnp.expm1(-product / jnp.where(is_near, variance, 1))
    return jnp.where(is_near, chance, product > 0)


def at_barrier(prices: Prices, side: int, level: Array) -> Prices:
    """The prices with the one that is furthest out put on the barrier, and none beyond it."""
    outward = side * prices
    return jnp.where((outward == row_max(outward)) | (outward > side * level), level, prices)
