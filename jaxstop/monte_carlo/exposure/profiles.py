"""From a book's value on every path to its exposure, with errors and derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...backend.chunks import Batch, Chunks
from ...backend.compilation import compiled
from ...backend.fusion import fetch
from ...backend.rows import row_sum
from ...results.estimate import Estimate
from ...results.status import Status
from ...samplers.bits import Seed
from ...samplers.draws import Draws
from ...samplers.independent import uniforms
from ...support.arrays import namespace, stop_gradient, to_device
from ...support.host import numpy_unless_traced
from ...support.maths import safe_divide
from ...support.types import EitherArray
from ..path_sums import from_replicates
from .position import Flows, Holdings, Position

# A quantile's derivative is read off the paths within this share of its tail, on either side.
_QUANTILE_BAND = 0.2
# Fitted values are in doubt if they miss the cash by this many errors, and this share of the peak.
_ERRORS, _SHARE_OF_PEAK = 5.0, 0.01
_ROUNDING = 1e-6

_FAILURE = "a payoff, the state or a fitted value was NaN or infinite on some path"
_DOUBT = (
    "the fitted values do not average to the cash that follows them: give a method with more "
    "paths or better features, or give an American more steps"
)

ByPath = Float[EitherArray, "chunks times paths"]


class Scenarios(eqx.Module):
    """The paths that all positions share."""

    draws: Draws
    barrier_seed: Seed
    places: Int[Array, " times"]  # the step of each time
    chunks: Chunks = eqx.field(static=True)

    def barrier_draws(self, batch: Batch) -> Float[Array, " paths"]:
        return uniforms(self.barrier_seed, batch.indices)


class Net(eqx.Module):
    """The sum of the positions so far."""

    values: ByPath
    discounts: ByPath  # 0 at times when all of them have ended
    misses: Float[EitherArray, "chunks times"]  # totals of fitted values less the cash that follows

    @staticmethod
    def empty(scenarios: Scenarios) -> "Net":
        shape = scenarios.chunks.count, len(scenarios.places), scenarios.chunks.size
        nothing = to_device(np.zeros(shape))
        return Net(nothing, nothing, to_device(np.zeros(shape[:2])))


@compiled
def with_position(net: Net, position: Position, scenarios: Scenarios) -> Net:
    def add(batch: Batch, net: Net) -> Net:
        (values, discounts), flows = position.follow(
            scenarios.draws,
            batch,
            scenarios.barrier_draws(batch),
            lambda _, held: (held.value, held.discount),
        )
        places = scenarios.places
        discounts = jnp.maximum(net.discounts, discounts[places])
        return Net(net.values + values[places], discounts, net.misses + _misses(flows)[places])

    return scenarios.chunks.map(add, net)


def _misses(flows: Flows) -> Float[Array, " steps"]:
    return flows.fitted + flows.rebate - jax.lax.cumsum(flows.cash + flows.rebate, reverse=True)


class Band(eqx.Module):
    """The values near each time's quantile, through which a smooth step rises from 0 to 1."""

    centre: Float[EitherArray, "..."]
    width: Float[EitherArray, "..."]

    def rise(self, values: EitherArray) -> EitherArray:
        """In units of the width."""
        place = self._place(values)
        return 0.75 * place - 0.25 * place**3

    def slope(self, values: EitherArray) -> EitherArray:
        return 0.75 * (1 - self._place(values) ** 2)

    def _place(self, values: EitherArray) -> EitherArray:
        return namespace(self, values).clip((values - self.centre) / self.width, -1, 1)


@numpy_unless_traced
def figures_of(
    net: Net, quantile: EitherArray, given: Status, chunks: Chunks
) -> tuple[list[Estimate], Band, Float[Array, " times"], Status]:
    """The three figures; and for derivatives, the quantile's band and the total of its slope."""
    xp = namespace(net, quantile)
    values, discounts = (_by_replicate(x, chunks) for x in (net.values, net.discounts))
    miss = from_replicates(_by_replicate(net.misses[..., None], chunks).sum(-1), chunks)
    means = [
        from_replicates((discounts * f(values, 0)).sum(-1), chunks)
        for f in (xp.maximum, xp.minimum)
    ]
    potential, band = _quantile(xp.maximum(values, 0), quantile, chunks)

    # The fit's error is shared out between the signs by their paths.
    above, below = (x.astype(values.dtype).mean((0, 2)) for x in (values > 0, values < 0))
    in_money_of_its_time = safe_divide(1.0 * (potential.value > 0), discounts.mean((0, 2)))
    shares = (
        safe_divide(above, above + below),
        safe_divide(below, above + below),
        in_money_of_its_time,
    )
    figures = [
        Estimate(figure.value, xp.hypot(figure.stderr, share * miss.value))
        for figure, share in zip([*means, potential], shares, strict=True)
    ]
    least = xp.maximum(
        _ERRORS * miss.stderr, _SHARE_OF_PEAK * (means[0].value - means[1].value).max()
    )
    status = given | Status.flagging({_FAILURE: ~xp.isfinite(values * discounts).all()})
    status = status.doubting({_DOUBT: (abs(miss.value) > least).any()})
    slopes = Band(band.centre[:, None], band.width[:, None]).slope(values).sum((0, 2))
    return status.guard(figures), band, slopes, status


def _by_replicate(stored: ByPath, chunks: Chunks) -> Float[EitherArray, "replicates times paths"]:
    """Chunks take the replicates in turn. Any that are left only fill a mesh."""
    used = stored[: chunks.per_replicate * chunks.replicates]
    rounds = used.reshape(-1, chunks.replicates, *stored.shape[1:])
    return rounds.transpose(1, 2, 0, 3).reshape(chunks.replicates, stored.shape[1], -1)


def _quantile(values: EitherArray, level: EitherArray, chunks: Chunks) -> tuple[Estimate, Band]:
    xp = namespace(values, level)
    levels = level + _QUANTILE_BAND * xp.minimum(level, 1 - level) * xp.array([-1, 0, 1])
    low, centre, high = xp.quantile(values, levels, axis=(0, 2))
    by_replicate = xp.quantile(values, level, axis=2) * (chunks.paths / chunks.replicates)
    # All paths may have one value, as they do today.
    width = (high - low) / 2 + _ROUNDING * centre + xp.finfo(values.dtype).tiny ** 0.5
    return Estimate(centre, from_replicates(by_replicate, chunks).stderr), Band(centre, width)


@compiled
def changes(
    position: Position, net: Net, band: Band, scenarios: Scenarios
) -> Float[Array, "3 times"]:
    """Zeros, whose derivatives are the position's part in those of three totals over the paths:
    the discounted positive and negative values, and the rise through the quantile's band."""
    chunks, places = scenarios.chunks, scenarios.places

    def on_chunk(batch: Batch, position: Position, values: Array) -> Array:
        def read(step: Array, held: Holdings) -> Array:
            time = jnp.minimum(
                jnp.searchsorted(places, step, method="compare_all"), len(places) - 1
            )
            return _change(held, *fetch((values, band), time))

        @jax.checkpoint
        def totals(batch: Batch) -> Array:
            return position.follow(scenarios.draws, batch, scenarios.barrier_draws(batch), read)[0]

        return totals(batch)[places].T

    return chunks.sum_given(on_chunk, position, net.values).sum(0)


def _change(held: Holdings, net: Array, band: Band) -> Float[Array, " 3"]:
    """Values move smoothly. A share that moves takes its path all the way to another net value."""
    fixed = stop_gradient(held)
    value = row_sum(fixed.shares * held.worths)
    discounted, others = held.discount * value, net - fixed.value
    moves = jnp.stack([(net > 0) * discounted, (net < 0) * discounted, band.slope(net) * value])

    def measures(net: Array) -> Array:
        signed = fixed.discount * jnp.maximum(net, 0), fixed.discount * jnp.minimum(net, 0)
        return jnp.stack([*signed, band.width * band.rise(net)])

    gains = measures(others + fixed.worths) - measures(others)[:, None]
    totals = moves.sum(-1) + jnp.sum(gains * held.shares, (1, 2))
    return totals - stop_gradient(totals)
