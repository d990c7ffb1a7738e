"""From the values on grids of dates, each half as fine as the last, to continuous exercise."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..support.arrays import EitherArray, Scalar, namespace
from ..support.host import numpy_unless_traced

# Where the value meets the payoff smoothly, a grid loses in proportion to its step, and so as much
# as it gains on the next. Where the holder waits for a corner, it loses as the root of its step,
# and this many times what it gains.
_AT_A_CORNER = 1 / (2**0.5 - 1)
# A third grid then also cancels the loss that is in proportion to the step.
GRIDS_AT_A_CORNER = 3
# Past these gaps between the first two grids, as shares of the price, neither law can be trusted.
_WIDEST_GAP, _WIDEST_GAP_AT_A_CORNER = 0.04, 0.08


class Extrapolation(NamedTuple):
    weights: Float[Array, " gaps"]  # of each grid's gain on the next
    widest_gap: Scalar


@numpy_unless_traced
def extrapolation(grids: int, has_corner: EitherArray) -> Extrapolation:
    xp, gaps = namespace(has_corner), grids - 1
    at_a_corner = [_AT_A_CORNER**2, -_AT_A_CORNER] if grids == GRIDS_AT_A_CORNER else [_AT_A_CORNER]
    return Extrapolation(
        xp.where(has_corner, xp.array(at_a_corner[:gaps]), xp.array([1.0, 0.0][:gaps])),
        xp.where(has_corner, _WIDEST_GAP_AT_A_CORNER, _WIDEST_GAP),
    )
