"""Sums over one chunk, in pieces that fit a CPU's cache."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..support.arrays import pick, put, select, zeros
from ..support.types import Tree
from .chunks import SMALLEST_CHUNK, power_of_two_below
from .device import on_cpu

# Numbers in a tile that stays in one core's cache.
_TILE_NUMBERS = 2**17
# The most paths in a tile of a thin matrix product; longer ones run at half the speed.
_PRODUCT_TILE = 2**12
# Paths in a tile of a large Gram matrix: enough work for every core.
_GRAM_TILE = 2**11
# From this many functions on, halving a Gram matrix's work repays sorting the paths by region.
_LEAST_SORTED_FUNCTIONS = 32


def sum_tiles(function: Callable[..., PyTree], width: int, *arrays: PyTree) -> PyTree:
    """Total a function that needs `width` numbers a path, over the paths on the last axes."""
    size = min(max(power_of_two_below(_TILE_NUMBERS / width), SMALLEST_CHUNK), _PRODUCT_TILE)
    return sum_tiles_of_size(function, size, arrays)


def sum_gram_tiles(
    function: Callable[..., PyTree],
    functions: int,
    is_repeated: bool,
    masks: Float[Array, "regions paths"],
    *arrays: Array | None,
) -> PyTree:
    """Total `function(masks, *pieces)`, whose results have a row for each of its masks.

    Its work grows as the square of `functions`, so a large one sees each region's paths alone.
    The sorting takes longer to compile than it saves, unless the sum `is_repeated` on many dates.
    """
    if functions < _LEAST_SORTED_FUNCTIONS:
        return sum_tiles(function, len(masks) * functions, masks, *arrays)
    if len(masks) == 1 or not is_repeated or not on_cpu():
        return sum_tiles_of_size(function, _GRAM_TILE, (masks, *arrays))
    return _sum_tiles_by_region(function, masks, arrays)


def sum_tiles_of_size(function: Callable[..., PyTree], size: int, arrays: tuple) -> PyTree:
    """Tiles of `size` paths, or of the largest power of two that divides the chunk."""
    paths = jax.tree.leaves(arrays)[0].shape[-1]
    size = math.gcd(size, paths)
    if size == paths or not on_cpu():
        return function(*arrays)

    @jax.jit
    def tile(number: Array) -> PyTree:
        return function(*_cut(arrays, number, size))

    def add(total: PyTree, number: Array) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, tile(number)), None

    numbers = jnp.arange(paths // size)
    return lax.scan(add, zeros(jax.eval_shape(tile, numbers[0])), numbers)[0]


def _sum_tiles_by_region(
    function: Callable[..., PyTree], masks: Float[Array, "2 paths"], arrays: tuple
) -> PyTree:
    """The paths are visited region by region, so only the tile where two meet is done twice."""
    paths, inside = masks.shape[1], masks[1] > 0
    size = math.gcd(_GRAM_TILE, paths)
    passed, indices = jnp.cumsum(inside, dtype=jnp.int32), jnp.arange(paths, dtype=jnp.int32)
    places = jnp.where(inside, paths - passed, indices - passed)
    order = indices.at[places].set(indices, mode="promise_in_bounds", unique_indices=True)
    meeting = jnp.minimum(paths - passed[-1], paths - 1) // size

    @jax.jit
    def tile(region: Array, number: Array) -> PyTree:
        chosen = _cut(order, number, size)
        return select(function(*_gather((pick(masks, region)[None], *arrays), chosen)), 0)

    def add(totals: PyTree, turn: Array) -> tuple[PyTree, None]:
        region = (turn > meeting).astype(turn.dtype)
        terms = tile(region, turn - region)
        return put(totals, region, jax.tree.map(jnp.add, pick(totals, region), terms)), None

    turns = jnp.arange(paths // size + 1)
    return lax.scan(add, zeros(jax.eval_shape(tile, turns[0], turns[0]), 2), turns)[0]


def _gather(arrays: Tree, paths: Array) -> Tree:
    """Through flat indices, since XLA transposes an array to index its last axis."""

    def gather(array: Array) -> Array:
        starts = jnp.arange(0, array.size, array.shape[-1]).reshape(*array.shape[:-1], 1)
        flat = array.ravel().at[starts + paths]
        return flat.get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(gather, arrays)


def _cut(arrays: Tree, number: Array, size: int) -> Tree:
    return jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(
            x, number * size, size, x.ndim - 1, allow_negative_indices=False
        ),
        arrays,
    )
