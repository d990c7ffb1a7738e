"""The part of a derivative that comes from paths which cross a jump in a user's function.

For each site and time that part is

    density of the margin at 0  *  derivative of the margin  *  jump in the path's whole value.

A kernel estimates the density from the paths whose margin is small. The jump is measured by running
such a path again with that one comparison flipped, so it holds all that follows from the flip: a
flag that is set, a count that goes on, a later decision. Each run of neighbouring paths draws as
many of its small margins as it has paths, so all that costs one more pass.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..backend.comparisons import EVERY_SITE, WINDOW, Bands
from ..backend.fusion import in_memory, out_of_place
from ..backend.rows import NEIGHBOURS, row_sum
from ..support.arrays import real, select, stop_gradient
from ..support.derivatives import fourth_order_kernel, only_derivative
from ..support.maths import matmul, safe_divide
from ..support.types import Tree
from .margins import Events

# So many rows go into one kernel.
_BLOCK = 8


class Crossings(NamedTuple):
    """Small margins that were drawn, as many as there are paths."""

    paths: Int[Array, " paths"]  # on which each lies
    distances: Float[Array, " paths"]  # its size in widths; negative if there was none to draw
    sites: Int[Array, " paths"]  # the one to flip at that distance, or `EVERY_SITE`
    rates: Float[Array, " paths"]  # its derivative is that of the chance of the path's own side

    def of(self, by_path: Array) -> Array:
        """For each, the entry of its path."""
        return _taken(by_path, self.paths)

    def term(self, own: Array, flipped: Array) -> Array:
        """What to add to each path's value, given that value and those past each jump."""
        terms = self.rates * (self.of(own) - lax.stop_gradient(flipped))
        return only_derivative(jnp.zeros_like(own).at[..., self.paths].add(terms))


def drawn_crossings(
    events: Sequence[Events], bands: Sequence[Bands], valid: Array, lots: Float[Array, "2 paths"]
) -> Crossings:
    """Each margin in its band is drawn with a chance in proportion to its weight.

    Margins tie where one barrier is tested several times at once, or a margin stays as it is for a
    while. What moves them all together flips them all together. Half of the draws with a tie
    measure that, and the others what moves one site apart from the rest.
    """
    firsts = np.cumsum([0, *(len(own.widths) for own in bands[:-1])]).tolist()
    found = map(_Candidates.of, events, bands, firsts)
    candidates = jax.tree.map(lambda *x: jnp.concatenate(x), *found)
    totals = jnp.where(valid, row_sum(candidates.weights), 0)
    paths, levels, spacing = _evenly_drawn(totals, lots[0])
    rows = stop_gradient(candidates)._replace(distances=_taken(candidates.distances, paths))
    place = _first_to_pass(rows.weights, levels)
    own = _size_at(candidates.distances, place, paths)
    distance, (moment, site, is_one_sided, priority) = stop_gradient(own), select(rows[1:], place)

    tied, tied_here, first = _ties(rows, distance, moment, site)
    is_apart = (tied > tied_here) & (lots[1] < 0.5)
    common = _size_at(candidates.distances, first, paths)
    # How often the same is expected to be drawn, over the size of the kernel.
    draws = safe_divide(priority * jnp.where(is_apart, tied_here, tied), spacing)
    draws = jnp.where(tied > tied_here, draws / 2, draws)
    factor = safe_divide(jnp.sign(_kernel(distance, is_one_sided)), draws)
    rates = factor * jnp.where(is_apart, own - common, common)
    sites = jnp.where(is_apart, site, EVERY_SITE)
    return Crossings(paths, jnp.where(distance > 0, distance, -1), sites, rates)


class _Candidates(NamedTuple):
    """A row for each time, site and grid."""

    distances: Float[Array, "rows paths"]  # 0 outside the band
    moments: Int[Array, " rows"]
    sites: Int[Array, " rows"]
    is_one_sided: Bool[Array, " rows"]
    priorities: Float[Array, " rows"]

    @staticmethod
    def of(events: Events, bands: Bands, first_site: int) -> "_Candidates":
        distances = jax.vmap(bands.distances)(events.margins.values)
        sites = first_site + jnp.arange(len(bands.sides), dtype=np.int32)
        by_site = (x[:, None] for x in (sites, bands.sides != 0, bands.priorities))
        (*shape, paths), moments = distances.shape, events.moments[:, None, None]
        labels = (jnp.broadcast_to(x, shape).ravel() for x in (moments, *by_site))
        return _Candidates(
            jnp.where(events.margins.matter, distances, 0).reshape(-1, paths), *labels
        )

    @property
    def weights(self) -> Float[Array, "rows paths"]:
        distances = abs(lax.stop_gradient(self.distances))
        sizes = abs(_kernel(distances, self.is_one_sided[:, None]))
        return jnp.where(distances > 0, self.priorities[:, None] * sizes, 0)


def _taken(by_path: Array, paths: Int[Array, " paths"]) -> Array:
    return in_memory(lax.stop_gradient(by_path).at[..., paths].get(mode="promise_in_bounds"))


def _size_at(distances: Float[Array, "rows paths"], rows: Array, paths: Array) -> Array:
    return abs(distances.ravel().at[rows * len(paths) + paths].get(mode="promise_in_bounds"))


def _ties(rows: _Candidates, distance: Array, moment: Array, site: Array) -> list[Array]:
    """How many margins tie with each drawn one, how many at its site, and the first's row."""

    def count(totals: list[Array], row: _Candidates) -> tuple[list[Array], None]:
        gap = abs(abs(row.distances) - distance)
        is_tied = (row.distances != 0) & ((gap == 0) | (row.moments == moment) & (gap < WINDOW))
        tied = totals[0] + is_tied
        return [tied, totals[1] + (is_tied & (row.sites == site)), totals[2] + (tied == 0)], None

    *counts, first = _over_rows(count, [jnp.zeros(len(site), np.int32)] * 3, rows)
    return [*(x.astype(real()) for x in counts), jnp.minimum(first, len(rows.distances) - 1)]


def _over_rows(
    step: Callable[[Tree, PyTree], tuple[Tree, None]], start: Tree, rows: PyTree
) -> Tree:
    """Several rows to a kernel. XLA's own sums down the rows are several times as slow."""
    count = len(jax.tree.leaves(rows)[0])
    whole = count - count % _BLOCK

    def over_block(carry: Tree, block: PyTree) -> tuple[Tree, None]:
        for number in range(len(jax.tree.leaves(block)[0])):
            carry, _ = step(carry, select(block, number))
        return carry, None

    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, _BLOCK, *x.shape[1:]), rows)
    carry = lax.scan(functools.partial(out_of_place, over_block), start, blocks)[0]
    return over_block(carry, select(rows, slice(whole, None)))[0]


def _evenly_drawn(totals: Float[Array, " paths"], lots: Array) -> tuple[Array, Array, Array]:
    """Systematic sampling: evenly spaced levels along the weights of each run of paths.

    Gives the path that each level falls on, how far into that path's total, and their spacing.
    """
    runs, numbers = totals.reshape(-1, NEIGHBOURS), np.arange(NEIGHBOURS)
    ends = matmul(runs, jnp.asarray(numbers[:, None] <= numbers, real()))
    spacing = jnp.broadcast_to(ends[:, -1:] / NEIGHBOURS, runs.shape)
    levels = spacing * (numbers.astype(real()) + lots.reshape(runs.shape)[:, :1])
    within = jnp.sum(ends[:, None, :-1] <= levels[..., None], -1, np.int32)
    paths = (within + NEIGHBOURS * jnp.arange(len(runs), dtype=np.int32)[:, None]).ravel()
    return paths, jnp.maximum(levels.ravel() - (ends - runs).ravel()[paths], 0), spacing.ravel()


def _first_to_pass(weights: Float[Array, "rows paths"], level: Array) -> Int[Array, " paths"]:
    """The row at which the running total passes the level."""

    def add(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        total = carry[0] + row
        return (total, carry[1] + (total <= level)), None

    start = jnp.zeros_like(level), jnp.zeros(level.shape, np.int32)
    return jnp.minimum(_over_rows(add, start, weights)[1], len(weights) - 1)


def _kernel(distances: Array, is_one_sided: Array) -> Array:
    """On one side of 0, its first two moments are 0."""
    one_sided = 9 - 36 * distances + 30 * distances**2
    return jnp.where(is_one_sided, one_sided, fourth_order_kernel(distances))
