"""Sums and order statistics across the rows of an array of paths, written so that they vectorise.

Their derivatives are written by hand. Reverse mode would turn each row taken from an array into
a padded copy, and XLA does not vectorise sums of those.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..support.maths import by_row, matmul
from ..support.settings import with_usual_promotion
from .fusion import derivative_in_memory, in_memory, unfused

# Up to this many rows, a written-out loop fuses with its neighbours and beats a reduction.
_UNROLLED_ROWS = 8
# Up to this many rows, a product with a matrix of zeros and ones beats scattering them.
_MOST_MULTIPLIED_ROWS = 128
# Sorted lists merged in one kernel; more would take long to compile.
_MERGED_LISTS = 4
# Paths share the width of a `crossing` in runs this long. Every chunk is a whole number of them,
# so a derivative does not depend on the size of the chunks.
NEIGHBOURS = 64

Rows = Float[Array, "rows *paths"]


@jax.custom_jvp
def row_sum(rows: Rows) -> Float[Array, "*paths"]:
    if len(rows) > _UNROLLED_ROWS:
        return matmul(jnp.ones(len(rows), rows.dtype), rows)
    return functools.reduce(operator.add, rows)


def repeated(values: Float[Array, "*paths"], count: int) -> Rows:
    """A broadcast whose transpose is a few additions, and not a slow reduction."""
    return jnp.stack([values] * count)


def over_neighbours(reduce: Callable[..., Array], values: Array) -> Array:
    """For each path, a reduction such as `jnp.sum` over its run of paths on the last axis."""
    run = math.gcd(NEIGHBOURS, values.shape[-1]) if values.ndim else 1
    runs = values.reshape(*values.shape[:-1], -1, run)
    totals = in_memory(reduce(runs, -1, keepdims=True))
    return jnp.broadcast_to(totals, runs.shape).reshape(values.shape)


def take_rows(rows: Rows, places: Int[Array, " places"]) -> Float[Array, "places *paths"]:
    """The row at each place, and zeros for a negative place."""
    places = in_memory(places)
    taken = rows.at[jnp.maximum(places, 0)].get(mode="promise_in_bounds")
    return in_memory(jnp.where(by_row(places >= 0, rows), taken, 0))


def add_rows(rows: Rows, places: Int[Array, " rows"]) -> Rows:
    """The transpose of `take_rows`: each row is added to the one at its place."""
    if len(rows) > _MOST_MULTIPLIED_ROWS:
        return jax.ops.segment_sum(rows, places, len(rows))
    return matmul((jnp.arange(len(rows))[:, None] == places).astype(rows.dtype), rows)


def take_on_each_path(rows: Rows, places: Int[Array, "rows *paths"]) -> Rows:
    """`take_rows`, for places that differ from path to path."""
    if len(rows) <= _UNROLLED_ROWS:
        terms = (jnp.where(places == place, row, 0) for place, row in enumerate(rows))
        return functools.reduce(operator.add, terms)
    taken = rows.ravel().at[_flat(places)].get(mode="promise_in_bounds")
    return in_memory(jnp.where(places >= 0, taken, 0))


def add_on_each_path(rows: Rows, places: Int[Array, "rows *paths"]) -> Rows:
    """The transpose of `take_on_each_path`."""
    if len(rows) <= _UNROLLED_ROWS:
        every_place = by_row(jnp.arange(len(rows)), rows)
        added = (
            jnp.where(own == every_place, row, 0) for own, row in zip(places, rows, strict=True)
        )
        return functools.reduce(operator.add, added)
    kept, totals = jnp.where(places >= 0, rows, 0), jnp.zeros(rows.size, rows.dtype)
    return totals.at[_flat(places)].add(kept, mode="promise_in_bounds").reshape(rows.shape)


def _flat(places: Int[Array, "rows *paths"]) -> Int[Array, "rows *paths"]:
    paths = places[0].size
    within_row = jnp.arange(paths, dtype=places.dtype).reshape(places.shape[1:])
    return in_memory(jnp.maximum(places, 0) * paths + within_row)


def weighted_row_sum(weights: Float[Array, " rows"], rows: Rows) -> Float[Array, "*paths"]:
    if len(rows) > _UNROLLED_ROWS:
        return matmul(weights, rows)
    return row_sum(by_row(weights, rows) * rows)


@jax.custom_jvp
def row_max(rows: Rows) -> Float[Array, "*paths"]:
    return rows.max(0) if len(rows) > _UNROLLED_ROWS else functools.reduce(jnp.maximum, rows)


def row_min(rows: Rows) -> Float[Array, "*paths"]:
    return -row_max(-rows)


@with_usual_promotion
def _row_max_tangent(change: Array, largest: Array, rows: Array) -> Array:
    leads = (rows == in_memory(largest)).astype(rows.dtype)
    return jnp.sum(in_memory(leads / in_memory(jnp.maximum(row_sum(leads), 1))) * change, 0)


row_sum.defjvps(lambda change, total, rows: change.sum(0))
row_max.defjvps(_row_max_tangent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest_rows(rows: Rows, count: int) -> Float[Array, "count *paths"]:
    """Merge sorted lists by min and max alone; a sort would not vectorise over paths."""

    def merge(left: list[Array], right: list[Array]) -> list[Array]:
        def at(rank: int) -> Array:
            options = [side[rank] for side in (left, right) if rank < len(side)]
            splits = range(max(0, rank - len(right)), min(rank, len(left)))
            options += [jnp.minimum(left[k], right[rank - 1 - k]) for k in splits]
            return functools.reduce(jnp.maximum, options)

        return [at(rank) for rank in range(min(count, len(left) + len(right)))]

    def merge_all(lists: list[list[Array]]) -> list[Array]:
        middle = len(lists) // 2
        return merge(merge_all(lists[:middle]), merge_all(lists[middle:])) if middle else lists[0]

    def merge_groups(ranks: Array) -> Array:
        """From (rank, list, *paths) to several times fewer lists."""
        ways = min(ranks.shape[1], _UNROLLED_ROWS if len(ranks) == 1 else _MERGED_LISTS)
        padding = [(0, 0), (0, -ranks.shape[1] % ways)] + [(0, 0)] * (ranks.ndim - 2)
        return unfused(
            lambda ranks: jnp.stack(merge_all([list(x) for x in jnp.split(ranks, ways, axis=1)])),
            jnp.pad(ranks, padding, constant_values=-jnp.inf),
        )

    ranks = rows[None]
    while ranks.shape[1] > 1:
        ranks = merge_groups(ranks)
    return ranks[:, 0]


@largest_rows.defjvp
@with_usual_promotion
def _largest_tangent(
    count: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """Each rank follows its asset; autodiff would retrace every comparison of the merge."""
    rows, ranks = primals[0], largest_rows(primals[0], count)

    @jax.checkpoint
    def follow(rows: Array, ranks: Array, changes: Array) -> Array:
        ties = sum(ranks == rank for rank in ranks)
        return jnp.stack([jnp.where(rows == rank, changes, 0).sum(0) for rank in ranks]) / ties

    return ranks, follow(rows, ranks, derivative_in_memory(tangents[0]))
