"""Sums over one chunk, in pieces that fit a CPU's cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..support.arrays import pick, put, select, zeros_like_result
from ..support.kernels import kernel, on_cpu


def sum_tiles(function: Callable[..., PyTree], size: int, *arrays: Array | None) -> PyTree:
    """Total a function over tiles of `size` paths."""
    paths = jax.tree.leaves(arrays)[0].shape[-1]
    if size >= paths or not on_cpu():
        return kernel(function, *arrays)

    @jax.jit
    def tile(number: Any) -> PyTree:
        return kernel(function, *_cut(arrays, number, size))

    def add(number: Array, total: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, tile(number))

    return lax.fori_loop(0, paths // size, add, zeros_like_result(tile, 0))


def sum_tiles_by_region(
    function: Callable[..., PyTree],
    size: int,
    masks: Float[Array, "regions paths"],
    *arrays: Array | None,
) -> PyTree:
    """For each of one or two regions, total `function(mask, *pieces)`.

    The paths are visited region by region, so only the tile where two meet is computed twice.
    """
    regions, paths = masks.shape
    if regions == 1:
        return select(sum_tiles(function, size, masks[0], *arrays), None)
    size, inside = min(size, paths) if on_cpu() else paths, masks[1] > 0
    passed, indices = jnp.cumsum(inside, dtype=jnp.int32), jnp.arange(paths, dtype=jnp.int32)
    places = jnp.where(inside, paths - passed, indices - passed)
    order = indices.at[places].set(indices, mode="promise_in_bounds", unique_indices=True)
    meeting = jnp.minimum(paths - passed[-1], paths - 1) // size

    @jax.jit
    def tile(region: Any, number: Any) -> PyTree:
        chosen = _cut(order, number, size)
        return kernel(function, *_gather((pick(masks, region), *arrays), chosen))

    def add(turn: Array, totals: PyTree) -> PyTree:
        region = (turn > meeting).astype(turn.dtype)
        terms = tile(region, turn - region)
        return put(totals, region, jax.tree.map(jnp.add, pick(totals, region), terms))

    zeros = jax.tree.map(lambda x: jnp.stack([x, x]), zeros_like_result(tile, 0, 0))
    return lax.fori_loop(0, paths // size + 1, add, zeros)


def _gather(arrays: PyTree, paths: Array) -> PyTree:
    """Through flat indices, since XLA transposes an array to index its last axis."""

    def gather(array: Array) -> Array:
        starts = jnp.arange(0, array.size, array.shape[-1]).reshape(*array.shape[:-1], 1)
        flat = array.ravel().at[starts + paths]
        return flat.get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(gather, arrays)


def _cut(arrays: PyTree, number: Array, size: int) -> PyTree:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * size, size, -1), arrays)
