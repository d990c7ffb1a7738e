"""The margins of a contract's comparisons along paths, and which count as next to a jump."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..backend.comparisons import Bands, Margins, Sites, measured
from ..contracts.action import ByMode
from ..contracts.terms import Sightings, Terms
from ..core.market import Move
from ..core.process import Process
from ..support.arrays import real, select
from ..support.maths import by_row, safe_divide
from ..support.types import Index

# A band is at most this share of the typical margin, on either side of 0 and at any time.
_SHARE_OF_SPREAD = 0.5
# A side of 0 that no pilot path reaches is taken to be this share as wide as the other.
_UNSEEN_SHARE = 0.2
# A margin that several paths share is no density. A band ends short of any, unless it is 0 to this
# share of the typical margin.
_SHARE_OF_ATOM, _ZERO = 0.9, 1e-4
# With fewer paths, a time says too little about the margins' spread.
_LEAST_PATHS = 32


class Events(NamedTuple):
    """One function's margins at some times. The axes are (times, sites, grids, paths)."""

    margins: Margins
    moments: Int[Array, "..."]  # by time: a number that tells it from the others


def events_of(
    process: Process, bands: Sequence[Bands] | None, date: Index, move: Move, position: ByMode
) -> list[Events]:
    """For each jumping function, from the date before up to this one, in the modes held."""
    terms, modes = process.terms, jnp.arange(float(len(position)))[:, None]
    mode = jnp.where(terms.by_grid(position) > 0, terms.by_grid(modes * position), -1)
    mode = jnp.round(lax.stop_gradient(mode)).astype(np.int32)[
        : None if terms.functions_read_modes else 1
    ]

    def on_grids(rows: Array) -> Array:
        return jnp.broadcast_to(rows[..., :1, :], (*rows.shape[:-2], *mode.shape))

    def glance(carry: tuple[Array, Array], step: Sightings) -> PyTree:
        carry, found = measured(lambda own: own.replay_sighting(step, *carry), terms, bands)
        is_seen = step.numbers >= 0
        return carry, [x and x._replace(matter=x.matter & is_seen) for x in found]

    prices, on_the_way, steps = on_grids(move.state[: process.assets]), None, 0
    memory = prices[:0] if move.earlier_memory is None else on_grids(move.earlier_memory)
    if (seen := move.sightings) is not None:
        seen, steps = seen._replace(prices=on_grids(seen.prices)), len(seen.numbers)
        (memory, mode), on_the_way = lax.scan(glance, (memory, mode), seen)

    def replay(own: Terms) -> None:
        own.replay_date(date, process.schedule.time(date), prices, memory, mode)

    found, first = [], date * (steps + 1)
    for number, on_date in enumerate(measured(replay, terms, bands)[1]):
        parts = [] if on_date is None else [_at(select(on_date, None), first + steps)]
        if on_the_way is not None and on_the_way[number] is not None:
            parts.insert(0, _at(on_the_way[number], first))
        found.append(jax.tree.map(lambda *x: jnp.concatenate(x), *parts))
    return found


def _at(margins: Margins, first: Index) -> Events:
    """From margins with an axis of steps and one of calls."""
    steps, calls = margins.values.shape[:2]
    moments = jnp.repeat(first + jnp.arange(steps, dtype=np.int32), calls)
    return Events(as_one_axis(margins), moments)


def as_one_axis(tree: PyTree) -> PyTree:
    """With the first two axes of each array joined."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), tree)


def bands_from(pilot: Events, sites: Sites) -> Bands:
    """Each band is narrow beside all that shapes the density or the jump."""
    margins, matter = (jnp.moveaxis(x[:, :, 0], 1, 0) for x in pilot.margins)
    # A site that few paths reach is judged by the margins that the others would have had.
    is_rare = matter.sum((1, 2), keepdims=True) < _LEAST_PATHS
    matter = jnp.where(is_rare, margins != 0, matter) & jnp.isfinite(margins)
    scale = jnp.max(abs(margins), (1, 2), keepdims=True, where=matter, initial=0)
    margins = jnp.where(matter, safe_divide(margins, scale), 0)  # Their squares stay in range.

    def mean(values: Array, where: Array, axes: tuple[int, ...] = (1, 2)) -> Array:
        return safe_divide(jnp.sum(values, axes, where=where), where.sum(axes).astype(real()))

    def least(values: Array, where: Array) -> Array:
        return jnp.min(values, tuple(range(1, values.ndim)), where=where, initial=np.inf)

    below, above = (jnp.sqrt(mean(margins**2, x)) for x in (margins < 0, margins > 0))
    typical, narrower = jnp.maximum(below, above), jnp.minimum(below, above)
    by_time = jnp.sqrt(mean(margins**2, matter, (2,)))
    earliest = least(by_time, (matter.sum(2) >= _LEAST_PATHS) & (by_time > 0))
    spread = jnp.minimum(jnp.where(narrower > 0, narrower, _UNSEEN_SHARE * typical), earliest)

    # A barrier that is watched often is crossed at many times close together.
    steps = abs(jnp.diff(margins, axis=1))
    is_step = matter[:, 1:] & matter[:, :-1] & (steps > 0)
    is_near = is_step & (abs(margins[:, 1:]) < by_row(spread, margins))
    step = jnp.where(is_near.any((1, 2)), mean(steps, is_near), mean(steps, is_step))
    widths = jnp.minimum(_SHARE_OF_SPREAD * spread, jnp.where(step > 0, step, np.inf))

    is_shared = matter & jnp.roll(matter, 1, 2) & (margins == jnp.roll(margins, 1, 2))
    is_zero = abs(margins) <= _ZERO * by_row(typical, margins)
    is_repeated = (is_shared & ~is_zero).sum(2, keepdims=True) > 1  # Once may be chance.
    widths = jnp.minimum(
        widths, _SHARE_OF_ATOM * least(abs(margins), is_shared & ~is_zero & is_repeated)
    )
    rests_at_zero = (is_shared & is_zero).any((1, 2))
    widths = jnp.where(sites.is_equality & ~rests_at_zero, 0, widths)
    sides = jnp.where(rests_at_zero, sites.sides.astype(real()), 0)
    return Bands(scale.ravel() * widths, sides, jnp.sqrt(safe_divide(spread, widths)))
