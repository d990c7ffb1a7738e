"""Correct the values on a lattice for the kinks that choices make.

The next thing done to the values is a sum against a smooth density. Such a sum is all but exact
for smooth values, and a choice makes a kink. So the nodes next to one are changed by what the sum
would miss there.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.fusion import in_memory
from ..core.bellman import Decision
from ..support.maths import clip
from .jumps import Jumps

# Of a kink's size, what goes to each node beyond the two next to it.
_OUTER_SHARE = 1 / 480


def kink_corrections(decision: Decision, jumps: Jumps | None) -> Array:
    """For each action, where it starts to win and no later one wins there."""
    total, is_free = jnp.zeros(()), jnp.array(True)
    has_rival = jnp.broadcast_to(decision.actions[0].allowed, decision.value.shape)
    rivals = [has_rival := has_rival | action.allowed for action in decision.actions[:-1]]
    contests = zip(decision.actions[1:], rivals, decision.comparisons, strict=True)
    for action, has_rival, comparison in reversed(list(contests)):
        missed = comparison.decider * _missed(comparison.margin, jumps)
        total += jnp.where(is_free & has_rival & action.allowed, missed, 0)
        is_free &= ~comparison.wins
    return total


def _missed(
    margins: Float[Array, "rows nodes"], jumps: Jumps | None = None
) -> Float[Array, "rows nodes"]:
    """What a sum of max(margin, 0) misses at each root, by Euler and Maclaurin's formula.

    Its first two terms weigh the density and the density's slope, so two nodes can carry them.
    """
    edge = jnp.zeros((len(margins), 3))
    padded = in_memory(jnp.concatenate([edge, in_memory(margins), edge], 1))
    outer_left, left, right, outer_right = _four_shifts(padded)
    # The cells at the ends lack a neighbour, and are left alone.
    is_inner = np.pad(np.ones(margins.shape[1] - 3, bool), 3)
    has_root, rise = is_inner & ((left > 0) != (right > 0)), right - left
    if jumps is not None:  # A margin that jumps over 0 makes no kink.
        has_root &= ~jnp.pad(jumps.is_in_gap, ((0, 0), (2, 2)))
    inverse = jnp.where(has_root, 1 / jnp.where(has_root, rise, 1), 0)
    # Across a cell the margin is its rise times x - linear_root + bend x (x - 1) / 2.
    linear_root = -left * inverse
    bend = clip((outer_left - left - right + outer_right) * inverse / 2, -1, 1)
    skew = bend * (linear_root - 0.5)
    root = linear_root + bend * linear_root * (1 - linear_root) * (1 - skew + skew**2) / 2
    slope = 1 + bend * (root - 0.5)
    # While `inverse` is still needed, XLA cannot overwrite it, which would undo its vectorising.
    size = jnp.where(inverse != 0, abs(rise), 0)
    second, third = root * (root - 1) + 1 / 6, root * (root - 1) * (root - 0.5)  # Bernoulli's
    mass = second * slope / 2 - third * bend / 6
    on_right = mass * root - third * slope / 3
    # What that leaves of the third term is added as its mean over all places of the root.
    twist = ((outer_right - outer_left) * inverse - 3) / 720 - _OUTER_SHARE
    on_left, on_right = in_memory((size * (mass - on_right + twist), size * (on_right + twist)))
    # Node n is the outer right of cell n, the right of n + 1, the left of n + 2, and so on.
    outer = _four_shifts(_OUTER_SHARE * size)
    return outer[0] + _four_shifts(on_right)[1] + _four_shifts(on_left)[2] + outer[3]


def _four_shifts(rows: Array) -> list[Array]:
    return [rows[:, first : rows.shape[1] - 3 + first] for first in range(4)]
