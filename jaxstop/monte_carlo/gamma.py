"""Gamma, by differencing delta across a bump of all prices at once.

Each path bumps in its own random direction, so the whole matrix costs two gradients.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfinv
from jaxtyping import Array, Float

from ..backend.chunks import Batch
from ..backend.comparisons import Bands
from ..backend.gradients import pathwise_gradient
from ..core.process import Process
from ..core.simulation import Simulation
from ..samplers.bits import Seed
from ..samplers.independent import random_signs, tabulated_normals
from ..samplers.sampler import REPLICATES
from ..support.maths import inner
from ..support.progress import tick
from ..support.types import Scalar
from .diagnostics import PathMeans
from .margins import Events
from .valuation import Valuation

# The bump must be small beside the distance to an exercise boundary or a barrier. It is this share
# of each price's standard deviation at the time by which the next share of paths has met one.
_BUMP, _ENDED_SHARE = 0.25, 0.15
# It stays between these shares of the standard deviation on the last date.
_BUMP_LIMITS = (0.005, 0.1)
# Deltas across a barrier that is watched often are so noisy that a wider bump is worth its bias.
_WIDER_IF_NOISY = 1.6
# Across jumps a gradient takes many paths, so each of gamma's two takes one in this many of them.
_THINNING = 4
_BUMP_PATHS = 256
# A normal's standard deviation over its median absolute deviation.
_DEVIATION_PER_MEDIAN = 1.48
# A bump under this share of the price would be lost in rounding, and the next share stands in.
_LEAST_BUMP, _FALLBACK_BUMP = 1e-5, 1e-3


def gamma_sums(
    valuation: Valuation, untouched: Float[Array, "replicates dates"], seed: Seed, progress: bool
) -> Float[Array, "replicates assets assets"]:
    """`untouched` counts the paths that have not acted or been knocked out by each date."""
    every, assets = valuation.chunks(REPLICATES), valuation.process.assets
    bump = _bump(valuation, untouched.sum(0) / every.paths)
    is_thinned = valuation.bands is not None and every.paths % (_THINNING * REPLICATES) == 0
    thinning = _THINNING if is_thinned else 1
    chunks = dataclasses.replace(valuation, paths=every.paths // thinning).chunks(REPLICATES)

    def values(batch: Batch, _: tuple, bumps: Array) -> tuple[Array, None]:
        state, account, _totals = valuation.follow(batch, bumps)
        return jnp.where(batch.valid, PathMeans.on_paths(state, account, valuation)[0], 0), None

    def sums_of(batch: Batch) -> Array:
        signs = random_signs(seed, batch.indices, assets)

        def deltas(side: Array) -> Array:
            bumps = side * bump[:, None] * signs
            return pathwise_gradient(
                functools.partial(values, batch), (), bumps, valuation.bands is not None
            )[-1]

        above, below = lax.map(deltas, jnp.array([1.0, -1.0]))
        if progress:
            tick("gamma", chunks.count, above[0, 0])
        return inner(above - below, signs) / (2 * bump)

    return chunks.sum_by_replicate(sums_of) * thinning


def time_to_jumps(process: Process, pilot: Sequence[Events], bands: Sequence[Bands]) -> Scalar:
    """By when the `_ENDED_SHARE` of paths has been next to a jump."""
    schedule, market = process.schedule, process.market
    if not (pilot and isinstance(market, Simulation)):
        return schedule.horizon
    times, firsts = schedule.times[1:, None], []
    if process.terms.observations is not None:
        dates = jnp.arange(schedule.length, dtype=np.int32)
        times = jnp.append(jax.vmap(functools.partial(market.grid, schedule))(dates)[1], times, 1)
    for (margins, moments), own in zip(pilot, bands, strict=True):
        is_near = (margins.matter & (jax.vmap(own.distances)(margins.values) != 0)).any((1, 2))
        firsts.append(jnp.where(is_near, times.ravel()[moments, None], schedule.horizon).min(0))
    return jnp.quantile(jnp.stack(firsts).min(0), _ENDED_SHARE, method="lower")


def _time_to_a_boundary(process: Process, untouched: Float[Array, " dates"]) -> Scalar:
    """By when the `_ENDED_SHARE` of paths has acted or been knocked out."""
    times, kept = process.schedule.times, 1 - _ENDED_SHARE
    ended = times[1:]
    if process.terms.payoff.continuous_barriers():
        # A Brownian motion stays short of a barrier with a chance of erf(distance / sqrt(2 time)).
        ended = jnp.maximum(
            ended * (erfinv(jnp.clip(untouched, 0, kept)) / erfinv(kept)) ** 2, times[:-1]
        )
    return jnp.where(untouched < kept, ended, process.schedule.horizon).min()


def _bump(valuation: Valuation, untouched: Float[Array, " dates"]) -> Float[Array, " assets"]:
    process = valuation.process
    market, schedule = process.market, process.schedule
    assert isinstance(market, Simulation)
    time, widening = _time_to_a_boundary(process, untouched), 1.0
    if valuation.time_to_jumps is not None:
        time = jnp.minimum(time, valuation.time_to_jumps)
        widening = 1.0 if process.terms.observations is None else _WIDER_IF_NOISY
    share = widening * jnp.clip(_BUMP * schedule.horizon_shares(time), *_BUMP_LIMITS)
    spot = market.today()[: market.assets]
    prices = market.dispersed_prices(
        schedule, share, tabulated_normals(market.factors, _BUMP_PATHS)
    )
    # The median ignores jumps.
    moves = jnp.sort(jnp.abs(prices - spot[:, None]), 1)
    bump = _DEVIATION_PER_MEDIAN * moves[:, _BUMP_PATHS // 2]
    fallback = _FALLBACK_BUMP * jnp.where(spot == 0, 1, jnp.abs(spot))
    return jnp.where(bump > _LEAST_BUMP * jnp.abs(spot), bump, fallback)
