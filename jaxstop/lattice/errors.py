"""The error of a figure on the lattice, which a coarser sweep shows, and its status."""

import numpy as np

from ..contracts.richardson import GRIDS_APART, Extrapolation
from ..results.estimate import Estimate
from ..results.status import Status
from ..support.arrays import namespace, real, stop_gradient
from ..support.types import EitherArray, Scalar
from .sweeps import Sweep

# Rounding adds up to this many roundings of a figure, and this many of the sums that cancel in it.
_LEAST_ROUNDINGS, _ROUNDINGS_A_STEP, _CANCELLED_ROUNDINGS = 32, 1 / 3, 2
# An error is in doubt if it passes this share of the price, and this share of the spot.
_SHARE_OF_PRICE, _SHARE_OF_SPOT = 5e-3, 1e-5


def with_failures(given: Status, sweep: Sweep) -> Status:
    return given | Status.flagging(
        {
            "the payoff or the model's step was NaN or infinite at some price of the lattice": (
                ~namespace(sweep).isfinite(sweep.values).all()
            ),
            "a step is too wide for the lattice: pass a key to price by Monte Carlo": sweep.outruns,
        }
    )


def extrapolated(sweep: Sweep, weights: EitherArray) -> Scalar:
    """More chances to exercise an option are never worth less."""
    values = sweep.values
    lost = (weights * (values[: len(weights)] - values[1 : len(weights) + 1])).sum()
    xp = namespace(lost)
    return xp.asarray(values[0] + xp.where((lost < 0) & sweep.is_option, 0, lost))


def with_lattice_error(
    steps: int,
    best: EitherArray,
    coarser: EitherArray,
    rougher: EitherArray,
    cancelled: EitherArray | float = 0.0,
) -> Estimate:
    xp = namespace(best, coarser, rougher)
    roundings = max(_LEAST_ROUNDINGS, _ROUNDINGS_A_STEP * steps)
    rounding = np.finfo(real()).eps * (roundings * xp.abs(best) + _CANCELLED_ROUNDINGS * cancelled)
    error = xp.abs(best - coarser) + xp.abs(best - rougher) + rounding
    return Estimate(xp.asarray(best), stop_gradient(xp.asarray(error)))


def status_of(given: Status, sweep: Sweep, price: Estimate, extrapolation: Extrapolation) -> Status:
    sweep, price = stop_gradient((sweep, price))
    least = _SHARE_OF_SPOT * namespace(sweep).maximum(abs(sweep.spot), sweep.cancelled)
    coarse = (
        "the lattice, or the grid of dates or of levels, is too coarse for this problem: give "
        "Quadrature more points, an American more steps or a store or swing more max_levels, or "
        "pass a key to price by Monte Carlo"
    )
    status = with_failures(given, sweep)
    is_fine = price.stderr <= _SHARE_OF_PRICE * abs(price.value) + least
    doubts = {coarse: status.ok & ~is_fine}
    if len(extrapolation.weights):
        gap = abs(sweep.values[0] - sweep.values[1])
        doubts[GRIDS_APART] = status.ok & (
            gap > extrapolation.widest_gap * abs(price.value) + least
        )
    return status.doubting(doubts)
