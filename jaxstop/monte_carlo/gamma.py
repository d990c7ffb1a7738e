"""Gamma, by differencing delta across a bump of all prices at once.

Each path bumps in its own random direction, so the whole matrix costs two gradients.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.chunks import Batch
from ..backend.compilation import compiled
from ..backend.gradients import pathwise_gradient
from ..core.process import Process
from ..core.simulation import Simulation
from ..samplers.bits import Seed
from ..samplers.independent import random_signs, tabulated_normals
from ..samplers.sampler import REPLICATES
from ..support.maths import inner
from ..support.progress import tick
from .diagnostics import PathMeans
from .valuation import Valuation

# The bump must be small beside the distance to an exercise boundary or a barrier. It is this share
# of each price's standard deviation at the time by which the next share of paths has met one.
_BUMP, _ENDED_SHARE = 0.25, 0.15
# It stays between these shares of the standard deviation on the last date.
_BUMP_LIMITS = (0.005, 0.1)
_BUMP_PATHS = 256
# A normal's standard deviation over its median absolute deviation.
_DEVIATION_PER_MEDIAN = 1.48
# A bump under this share of the price would be lost in rounding, and the next share stands in.
_LEAST_BUMP, _FALLBACK_BUMP = 1e-5, 1e-3


@compiled
def gamma_sums(
    valuation: Valuation, untouched: Float[Array, "replicates dates"], seed: Seed, progress: bool
) -> Float[Array, "replicates assets assets"]:
    """`untouched` counts the paths that have not acted or been knocked out by each date."""
    every, assets = valuation.chunks(REPLICATES), valuation.process.assets
    bump = _bump(valuation.process, untouched.sum(0) / every.paths)
    # Across jumps a gradient takes many paths, and gamma's two share them.
    is_shared = valuation.bands is not None and every.paths % (2 * REPLICATES) == 0
    chunks = dataclasses.replace(valuation, paths=every.paths // (1 + is_shared)).chunks(REPLICATES)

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

    return chunks.sum_by_replicate(sums_of) * (1 + is_shared)


def _bump(process: Process, untouched: Float[Array, " dates"]) -> Float[Array, " assets"]:
    market, schedule = process.market, process.schedule
    assert isinstance(market, Simulation)
    time = jnp.where(untouched < 1 - _ENDED_SHARE, schedule.times[1:], schedule.horizon).min()
    share = jnp.clip(_BUMP * schedule.horizon_shares(time), *_BUMP_LIMITS)
    spot = market.today()[: market.assets]
    prices = market.dispersed_prices(
        schedule, share, tabulated_normals(market.factors, _BUMP_PATHS)
    )
    # The median ignores jumps.
    moves = jnp.sort(jnp.abs(prices - spot[:, None]), 1)
    bump = _DEVIATION_PER_MEDIAN * moves[:, _BUMP_PATHS // 2]
    fallback = _FALLBACK_BUMP * jnp.where(spot == 0, 1, jnp.abs(spot))
    return jnp.where(bump > _LEAST_BUMP * jnp.abs(spot), bump, fallback)
