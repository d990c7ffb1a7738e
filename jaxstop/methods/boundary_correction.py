"""Correct a fit where it matters: on the boundary between holding and acting.

A polynomial rounds off the knee that the continuation value has there, always to the same
side. The price loses only the square of that error, but vega and rho carry all of it.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.chunks import Batch
from ..contracts.action import ByMode
from ..core.bellman import bellman
from ..regression.solvers.basis_matrix import Targets
from ..regression.solvers.regressor import Fit, Points, Sample
from ..support.maths import safe_divide
from ..support.types import Index
from .decision_rule import DecisionRule

# The boundary's width is this share of the mean margin by which acting wins: wide enough to hold
# many paths, and narrow enough that their density is about even across it.
_SHARE_OF_WINNING_MARGIN = 0.5
# Where acting hardly ever wins, it is at least this share of the mean size of all margins.
_SHARE_OF_ANY_MARGIN = 0.02
# The size that a correction is expected to have, in widths; a noisier one is shrunk.
_EXPECTED_CORRECTION = 0.3
# One round leaves the boundary too deep in the money; a third adds only noise.
_ROUNDS = 2


def boundary_correction(
    rule: DecisionRule, date: Index, fit: Fit, sample: Sample, targets: Targets
) -> Float[Array, " modes"]:
    """For each mode, the mean by which holding beats its fit on points near the boundary."""

    def measure(points: Points, usable: Array, targets: ByMode) -> tuple[Array, ...]:
        first, *others = rule.actions(date, points.amounts)
        fitted = fit(rule.basis, points)
        # The best of the other actions, set against the first.
        closed = dataclasses.replace(first, allowed=False)
        rival = bellman((closed, *others), fitted)
        advantage = rival.realised(fitted) - first.worth(fitted)
        surprise = advantage - (rival.realised(targets) - first.worth(targets))
        sign = jnp.ones(())
        for comparison in rival.comparisons:
            sign = jnp.where(comparison.wins, comparison.decider, sign)
        is_contested = rival.acts & first.allowed & usable
        sums = margin_terms(sign * advantage, is_contested).sum(-1, keepdims=True)
        return sums, advantage, surprise, is_contested

    sums, *measured = sample.map(measure, targets)
    width = boundary_width(sums.sum(0))

    def refined(_: Index, correction: Float[Array, "modes 1"]) -> Float[Array, "modes 1"]:
        """A correction moves the boundary, to where the fit's error is another."""

        def moments(batch: Batch, advantage: Array, surprise: Array, is_contested: Array) -> Array:
            closeness = jnp.maximum(1 - safe_divide(advantage - correction, width) ** 2, 0)
            weight = jnp.where(is_contested & (width > 0), closeness, 0)
            weighted = weight * safe_divide(surprise - correction, width)
            return jnp.stack([weight, weighted, weighted**2]).sum(-1)

        count, total, squares = sample.chunks.sum(moments, *measured)
        variance = safe_divide(squares + 1, count**2)
        trust = _EXPECTED_CORRECTION**2 / (_EXPECTED_CORRECTION**2 + variance)
        return correction + width * (trust * safe_divide(total, count))[:, None]

    return lax.fori_loop(0, _ROUNDS, refined, jnp.zeros_like(width))[:, 0]


def margin_terms(margin: Float[Array, "modes paths"], is_contested: Array) -> Array:
    """Their sums count and total the margins by which acting wins, and all margins."""
    groups = is_contested & ((margin > 0) | jnp.array([False, True])[:, None, None])
    sizes = jnp.where(jnp.array([False, True])[:, None, None, None], jnp.abs(margin), 1)
    return jnp.where(groups, sizes, 0)


def boundary_width(sums: Array) -> Float[Array, "modes paths"]:
    """How small a margin counts as on the boundary."""
    winning, overall = safe_divide(sums[1], sums[0])
    return jnp.maximum(_SHARE_OF_WINNING_MARGIN * winning, _SHARE_OF_ANY_MARGIN * overall)
