"""From the values on grids of dates, each half as fine as the last, to continuous exercise."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..support.arrays import namespace
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray, Scalar

# Where the value meets the payoff smoothly, a grid loses in proportion to its step, and so as much
# as it gains on the next. Where the holder waits for a corner, it loses as the root of its step,
# and this many times what it gains.
_AT_A_CORNER = 1 / (2**0.5 - 1)
# A third grid then also cancels the loss that is in proportion to the step.
MOST_GRIDS = 3
# Past these gaps between the first two grids, as shares of the price, neither law can be trusted.
_WIDEST_GAP, _WIDEST_GAP_AT_A_CORNER = 0.04, 0.08


class Extrapolation(NamedTuple):
    weights: Float[Array, " gaps"]  # of each grid's gain on the next
    widest_gap: Scalar


@numpy_unless_traced
def extrapolation(grids: int, has_corner: EitherArray) -> Extrapolation:
    xp, gaps = namespace(has_corner), grids - 1
    at_a_corner = [_AT_A_CORNER**2, -_AT_A_CORNER] if grids == MOST_GRIDS else [_AT_A_CORNER]
    return Extrapolation(
        xp.where(has_corner, xp.array(at_a_corner[:gaps]), xp.array([1.0, 0.0][:gaps])),
        xp.where(has_corner, _WIDEST_GAP_AT_A_CORNER, _WIDEST_GAP),
    )


class LatticeExtrapolation(NamedTuple):
    weights: Float[Array, " gaps"]
    rougher: Float[Array, " gaps"]  # weights that trust the coarsest grid less, to show the error
    widest_gap: Scalar


@numpy_unless_traced
def lattice_extrapolation(grids: int, has_corner: EitherArray) -> LatticeExtrapolation:
    """Exact values also show the next smooth loss, which goes as the step to the power 3/2."""
    xp, share = namespace(has_corner), 1 / (2**1.5 - 1)
    weights, widest_gap = extrapolation(grids, has_corner)
    if grids == 1:
        return LatticeExtrapolation(weights, weights, widest_gap)
    if grids == MOST_GRIDS:
        weights = xp.where(has_corner, weights, xp.array([1 + 2 * share, -share]))
    without_coarsest = xp.append(extrapolation(grids - 1, has_corner).weights, 0)
    return LatticeExtrapolation(weights, (weights + without_coarsest) / 2, widest_gap)


# With no more steps, the coarsest of three grids would say nothing.
LEAST_STEPS_FOR_THREE_GRIDS = 8

GRIDS_APART = (
    "the grids of exercise dates are too far apart to extrapolate from: use more steps, and "
    "continuous=True for a barrier that is always watched"
)
