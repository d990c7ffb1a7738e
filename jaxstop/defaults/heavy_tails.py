"""Draw in the tails of the default's features, where a pilot finds them heavy."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.compilation import compiled
from ..core.market import PILOT_PATHS
from ..core.process import Process
from ..core.trajectory import simulate
from ..regression.features.features import Features, Tempered
from ..support.maths import safe_divide, safe_log
from ..support.types import Flag
from .pilots import is_wide

# Far from today's, the value of widely spread prices is all but flat. Features are drawn in past
# this share of their spread on the last date, or past what this move of a log price does to them.
_WIDE_SHARE, _WIDE_MOVE = 0.25, 1.0

# The scales that are tried on other state, in standard deviations of the feature.
_SCALES = (1.0, 0.3, 0.1)
# A feature is heavy-tailed if a normal law fits it better, once tempered, by this log-likelihood.
_LEAST_GAIN = 0.1
# With fewer points in the money, a pilot says too little of their shape.
_LEAST_POINTS = 100


def tempered(features: Features, process: Process) -> Features:
    """Tails can be heavy where prices spread widely, or in a model's other state."""
    wide = is_wide(process)
    if wide is False and process.market.size == process.assets:
        return features
    return _tempered(features, process, wide)


@compiled
def _tempered(features: Features, process: Process, wide: Flag) -> Tempered:
    centre, sharpness = _for_wide_prices(features, process)
    sharpness = jnp.where(wide, sharpness, 0)
    if process.size > process.assets:
        is_heavy, *best = _most_normal(*_pilot_points(features, process))
        centre, sharpness = jnp.where(is_heavy, jnp.stack(best), jnp.stack([centre, sharpness]))
        sharpness = jnp.where(wide | (process.market.size > process.assets), sharpness, 0)
    return Tempered(features, centre, sharpness)


def _for_wide_prices(features: Features, process: Process) -> tuple[Array, Array]:
    """Each feature's centre and inverse scale."""
    schedule, (spot, rest) = process.schedule, jnp.split(process.state_today(), [process.assets])
    prices = process.market.final_prices(schedule, 1.0)
    rows = features(schedule.horizon, prices, jnp.repeat(rest, prices.shape[1], 1))
    today = features(schedule.today, spot, rest)
    share = jnp.minimum(_WIDE_SHARE, safe_divide(_WIDE_MOVE, safe_log(prices).std(1).max()))
    # Prices can be too wide even for the pilot, which then gives NaN.
    scale = jnp.nan_to_num(share * (rows - today).std(1), nan=_WIDE_MOVE)
    return today[:, 0], safe_divide(1.0, scale)


def _pilot_points(
    features: Features, process: Process
) -> tuple[Float[Array, "features points"], Bool[Array, " points"]]:
    """The features along paths, and where a decision is to be made."""
    schedule, noise = process.schedule, process.market.pilot_noise(PILOT_PATHS, 1.0)
    start, steps = process.start(PILOT_PATHS), schedule.length
    seen = simulate(process, features, start, noise, after=-1, steps=steps, antithetic=False)
    # An exposure reads its fit everywhere. With the same features at every strike, the errors of a
    # spread's legs then cancel.
    is_everywhere = not process.terms.is_option or process.calendar is not None
    pays = (seen.amounts[0][:, 0] > 0) | is_everywhere
    pays &= (jnp.arange(steps) <= schedule.last)[:, None]
    return seen.features.swapaxes(0, 1).reshape(seen.features.shape[1], -1), pays.ravel()


def _most_normal(rows: Array, pays: Array) -> tuple[Array, Array, Array]:
    """For each feature: whether it is heavy-tailed, and its best centre and inverse scale."""
    mean, deviation = (partial(f, axis=-1, keepdims=True, where=pays) for f in (jnp.mean, jnp.std))
    largest = partial(jnp.max, axis=-1, keepdims=True, where=pays, initial=-jnp.inf)
    places = jnp.stack([mean(rows), largest(rows), -largest(-rows)])
    centres = jnp.repeat(places, len(_SCALES), 0)
    scales = jnp.tile(jnp.array(_SCALES), len(places))[:, None, None]
    sharpness = safe_divide(1.0, scales * deviation(rows))

    # A normal's log-likelihood is minus the log of its deviation, plus that of the map's slope.
    scaled = (rows - centres) * sharpness
    gains = -jnp.log(scales * deviation(jnp.arcsinh(scaled))) - mean(jnp.log1p(scaled**2)) / 2
    best = gains[..., 0].argmax(0), jnp.arange(len(rows)), 0
    is_heavy = (gains[best] > _LEAST_GAIN) & (sharpness[best] > 0) & (pays.sum() >= _LEAST_POINTS)
    return is_heavy, centres[best], sharpness[best]
