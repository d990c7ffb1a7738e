"""Correct a fit where it matters: on the exercise boundary.

A polynomial rounds off the knee that the continuation value has there, always to the same
side. The price loses only the square of that error, but vega and rho carry all of it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..regression.regression import Fit
from ..regression.sample import Points
from ..sampling.chunks import Batch
from ..support.arrays import Index, safe_divide
from .rule import Rule, boundary_width, margin_sums

# The size that a correction is expected to have, in widths; a noisier one is shrunk.
_EXPECTED_CORRECTION = 0.3


def boundary_correction(rule: Rule, date: Index, fit: Fit) -> Float[Array, " modes"]:
    """For each mode, the mean by which holding beats its fit on points near the boundary."""
    chunks, rights = fit.sample.chunks, rule.rights

    def measure(batch: Batch, points: Points, targets: Array) -> tuple[Array, ...]:
        assert points.payoff is not None
        choice = rule.choose(date, points.features, points.payoff)
        margin = points.payoff + choice.remainder - choice.hold
        realised = (
            points.payoff + rights.after_exercise(date, targets) - rights.after_holding(targets)
        )
        is_open = choice.allowed & (points.payoff > 0) & (fit.sample.masks(batch, points)[-1] > 0)
        return margin_sums(margin, is_open), margin, margin - realised, is_open

    sums, *measured = chunks.map(measure, fit.sample.points, fit.targets)
    width = boundary_width(sums.sum(0))

    def moments(batch: Batch, margin: Array, residual: Array, is_open: Array) -> Array:
        weight = jnp.where(
            is_open & (jnp.abs(margin) < width), 1 - safe_divide(margin, width) ** 2, 0
        )
        weighted = weight * safe_divide(residual, width)
        return jnp.stack([weight, weighted, weighted**2]).sum(-1)

    count, total, squares = chunks.sum(moments, *measured)
    variance = safe_divide(squares + 1, count**2)
    trust = _EXPECTED_CORRECTION**2 / (_EXPECTED_CORRECTION**2 + variance)
    return width[:, 0] * trust * safe_divide(total, count)
