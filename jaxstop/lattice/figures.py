"""Prices and Greeks from the backward sweep, each with the error that a coarser sweep shows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..backend.compilation import compiled
from ..backend.loops import each
from ..backend.staging import Staged
from ..core.richardson import GRIDS_APART, LatticeExtrapolation
from ..results.estimate import Estimate
from ..results.price import Price
from ..results.status import Status
from ..support.arrays import namespace, real, select, stop_gradient
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray, Scalar, Values
from .layout import SweepSettings, settings_for
from .scheme import Scheme
from .sweeps import Sweep, backward

# Rounding adds up to this many roundings of a figure, and this many of the sums that cancel in it.
_LEAST_ROUNDINGS, _ROUNDINGS_A_STEP, _CANCELLED_ROUNDINGS = 32, 1 / 3, 2
# An error is in doubt if it passes this share of the price, and this share of the spot.
_SHARE_OF_PRICE, _SHARE_OF_SPOT = 5e-3, 1e-5


@numpy_unless_traced
def price_from(
    fine: Sweep, coarse: Sweep, extrapolation: LatticeExtrapolation, given: Status
) -> Price:
    """Without the policy. `given` is the status of the inputs."""

    def figures(sweep: Sweep, weights: Array) -> Array:
        value, european = _extrapolated(sweep.values, weights), sweep.values[-1]
        return namespace(sweep).stack([value, european, value - european])

    best, rougher = figures(fine, extrapolation.weights), figures(fine, extrapolation.rougher)
    found = _with_error(
        fine.steps, best, figures(coarse, extrapolation.weights), rougher, fine.cancelled
    )
    status = _judged(given, fine, Estimate(found.value[0], found.stderr[0]), extrapolation)
    value, european, premium = (select(status.guard(found), row) for row in range(3))
    return Price(value.value, value.stderr, european, premium, None, None, status)


class Motion(NamedTuple):
    """A scheme, with its process as a function of the model's parameters and the time elapsed."""

    scheme: Scheme
    moved: Staged
    parameters: list[Array]


class Slopes(NamedTuple):
    price: Scalar
    delta: Scalar
    theta: Scalar
    parameters: list[Array]


def slopes_of(
    motion: Motion, extrapolation: LatticeExtrapolation
) -> tuple[Sweep, list[tuple[Slopes, Scalar]]]:
    """With gamma: the best, those on coarser lattices, and those from a rougher extrapolation."""
    fine, coarse = settings_for("price"), settings_for("error")
    runs = [
        (fine, extrapolation.weights),
        (coarse, extrapolation.weights),
        (fine, extrapolation.rougher),
    ]
    sweeps, slopes = zip(*each(lambda run: _first_order(motion, *run), runs), strict=True)
    gammas = each(lambda run: _gamma(motion.scheme, *run), runs)
    return sweeps[0], list(zip(slopes, gammas, strict=True))


@compiled
def _first_order(motion: Motion, settings: SweepSettings, weights: Array) -> tuple[Sweep, Slopes]:
    def value(bump: Scalar, elapsed: Scalar, parameters: list[Array]) -> tuple[Scalar, Sweep]:
        process = motion.moved(parameters, elapsed).with_grids(motion.scheme.process.terms.grids)
        scheme = dataclasses.replace(motion.scheme, process=process)
        sweep, _ = backward(scheme, settings._replace(bump=bump))
        return _extrapolated(sweep.values, weights), sweep

    zero = jnp.zeros(())
    (price, sweep), slopes = jax.value_and_grad(value, (0, 1, 2), True)(
        zero, zero, motion.parameters
    )
    return sweep, Slopes(price, *slopes)


@compiled
def _gamma(scheme: Scheme, settings: SweepSettings, weights: Array) -> Scalar:
    def value(bump: Scalar) -> Scalar:
        return _extrapolated(backward(scheme, settings._replace(bump=bump))[0].values, weights)

    def slope(function: Callable[[Scalar], Scalar], bump: Scalar) -> Scalar:
        return jax.jvp(function, (bump,), (jnp.ones(()),))[1]

    return slope(functools.partial(slope, value), jnp.zeros(()))


@numpy_unless_traced
def estimates(
    runs: list[dict[str, PyTree]], sweep: Sweep, extrapolation: LatticeExtrapolation, given: Status
) -> tuple[dict[str, PyTree], Status]:
    """From the figures of the three runs of `slopes_of`, of which one is the price."""
    found = jax.tree.map(functools.partial(_with_error, sweep.steps), *runs)
    best, coarser, rougher = (run["price"] for run in runs)
    found["price"] = _with_error(sweep.steps, best, coarser, rougher, sweep.cancelled)
    status = _judged(given, sweep, found["price"], extrapolation)
    return status.guard(found), status


def failures(sweep: Sweep) -> Status:
    return Status.flagging(
        {
            "the payoff or the model's step was NaN or infinite at some price of the lattice": (
                ~namespace(sweep).isfinite(sweep.values).all()
            ),
            "a step is too wide for the lattice: pass a key to price by Monte Carlo": sweep.outruns,
        }
    )


def _extrapolated(values: Float[Values, " rows"], weights: Values) -> Values:
    """More chances to exercise are never worth less."""
    gaps = values[: len(weights)] - values[1 : len(weights) + 1]
    lost = (weights * gaps).sum()
    return values[0] + namespace(lost).where(lost < 0, 0, lost)


def _with_error(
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


def _judged(
    given: Status, sweep: Sweep, price: Estimate, extrapolation: LatticeExtrapolation
) -> Status:
    sweep, price = stop_gradient((sweep, price))
    least = _SHARE_OF_SPOT * namespace(sweep).maximum(abs(sweep.spot), sweep.cancelled)
    coarse = (
        "the lattice, or the grid of dates or of levels, is too coarse for this problem: give "
        "Quadrature more points, an American more steps or a store or swing more max_levels, or "
        "pass a key to price by Monte Carlo"
    )
    status = given | failures(sweep)
    is_fine = price.stderr <= _SHARE_OF_PRICE * abs(price.value) + least
    doubts = {coarse: status.ok & ~is_fine}
    if len(extrapolation.weights):
        gap = abs(sweep.values[0] - sweep.values[1])
        doubts[GRIDS_APART] = status.ok & (
            gap > extrapolation.widest_gap * abs(price.value) + least
        )
    return status.doubting(doubts)
