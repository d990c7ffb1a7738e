"""Convert numbers to arrays, move them between host and device, and index trees of them."""

import weakref
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .calendar_values import is_calendar_value
from .types import ANY_RANK, EitherArray, Index, Numbers, Tree

_NUMBERS = "a real number or a regular array of them"
_SHAPES = {0: "one number", 1: "one number or a list of them"}

_IN_YEARS = "in years from today (jaxstop.year_fractions converts calendar dates)"

# Reading an array back waits for its device. So the host keeps each one that it sends, up to this
# size, under the identity of the device's array and for as long as that lives.
_LARGEST_KEPT = 2**14
_host_copies: dict[int, np.ndarray] = {}


def real() -> np.dtype:
    """Float32, or float64 when JAX has it enabled."""
    return np.dtype(jnp.result_type(float))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if there is a JAX array among the arguments, else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_array(name: str, value: object, max_rank: int = 0) -> Array:
    """Convert to one array type, so that an int, a float and an array share a trace."""
    is_calendar = False
    try:
        array = (
            jnp.asarray(value)
            if is_traced(value)
            else np.asarray(_host_copies.get(id(value), value))
        )
        is_calendar = array.dtype.kind in "OUMm" and any(map(is_calendar_value, array.ravel()))
        if array.dtype.kind == "O" and value is not None and not is_calendar:
            array = array.astype(float)
        if array.dtype.kind in "OUSMmc":
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be {_IN_YEARS if is_calendar else _NUMBERS}, got {value!r}."
        ) from None
    if max_rank == 1 and hasattr(value, "columns") and array.shape[1:] == (1,):
        array = array[:, 0]  # A table of one column.
    if array.ndim > max_rank:
        wanted = _SHAPES.get(max_rank, f"an array of at most {max_rank} axes")
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}.")
    if is_traced(array):
        return jnp.asarray(array, real())
    return to_device(array.astype(float), committed_device(value))


def to_device(tree: PyTree, device: jax.Device | None = None) -> PyTree:
    """JAX arrays that stay concrete under jit, so that they can be checked and can size a grid."""
    leaves, structure = jax.tree.flatten(tree)
    places = [n for n, leaf in enumerate(leaves) if isinstance(leaf, EitherArray | np.generic)]
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        copies = [
            np.array(leaves[n], jax.dtypes.canonicalize_dtype(leaves[n].dtype)) for n in places
        ]
        arrays = jax.device_put(copies, device)
    for place, array, copy in zip(places, arrays, copies, strict=True):
        leaves[place] = array
        if copy.size <= _LARGEST_KEPT:
            copy.flags.writeable = False
            _host_copies[id(array)] = copy
            weakref.finalize(array, _host_copies.pop, id(array)).atexit = False
    return jax.tree.unflatten(structure, leaves)


def to_host(tree: PyTree) -> PyTree:
    """NumPy arrays in place of concrete JAX ones. It waits for the device once, if at all."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [_host_copies.get(id(leaf), leaf) for leaf in leaves]
    if unknown := {n: leaf for n, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}:
        for place, copy in jax.device_get(unknown).items():
            leaves[place] = copy
    return jax.tree.unflatten(structure, leaves)


def committed_device(tree: PyTree) -> jax.Device | None:
    """The first device that an array has been put on, by `jax.device_put` for one."""
    for leaf in jax.tree.leaves(tree):
        if is_committed(leaf):
            return next(iter(leaf.devices()))
    return None


def is_committed(leaf: object) -> bool:
    """An array that is spread over a mesh belongs to no one device."""
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return False
    return leaf.committed and isinstance(leaf.sharding, jax.sharding.SingleDeviceSharding)


def with_array_leaves(tree: Tree) -> Tree:
    """Convert the floats in a user's own module, and arrays made at another precision."""

    def convert(leaf: object) -> object:
        if isinstance(leaf, jax.Array) and leaf.dtype == real() and not leaf.weak_type:
            return leaf
        if isinstance(leaf, float) or (
            isinstance(leaf, EitherArray | np.generic) and jnp.issubdtype(leaf.dtype, jnp.floating)
        ):
            return as_array("a parameter", leaf, ANY_RANK)
        return leaf

    return jax.tree.map(convert, tree)


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None where jit or vmap hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(to_host(value))


def stop_gradient(tree: Tree) -> Tree:
    """For a tree that may hold more than arrays. What only `grad` traced becomes concrete."""

    def stop(leaf: object) -> object:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = leaf.to_concrete_value()
        return value if isinstance(value, jax.Array) else lax.stop_gradient(leaf)

    return jax.tree.map(stop, tree)


def select(tree: Tree, index: object) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def pick(tree: Tree, index: Index, axis: int = 0) -> Tree:
    """`select` for a traced index in range, without the kernels that indexing adds to wrap it."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, axis, False, allow_negative_indices=False
        ),
        tree,
    )


def put(tree: Tree, index: Index, values: Tree) -> Tree:
    return jax.tree.map(
        lambda leaf, x: lax.dynamic_update_index_in_dim(
            leaf, x, index, 0, allow_negative_indices=False
        ),
        tree,
        values,
    )


def zeros(shapes: PyTree, *leading: int) -> PyTree:
    """Zeros in the shapes that `jax.eval_shape` found, with more axes in front."""
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)


def each_path(function: Callable[..., Numbers], *arrays: Array) -> Array:
    """Apply a function of one path's vectors to arrays of shape (rows, *paths)."""
    paths = jnp.broadcast_shapes(*(array.shape[1:] for array in arrays))

    def on_one_path(*vectors: Array) -> Array:
        return jnp.asarray(function(*vectors), real())

    mapped = on_one_path
    for _ in paths:
        mapped = jax.vmap(mapped, -1, -1)
    return mapped(*(jnp.broadcast_to(array, (len(array), *paths)) for array in arrays))


def as_rows(name: str, value: Numbers, size: int) -> tuple[Array, tuple[int, ...]]:
    """From points on the last axis to one row a coordinate, and the shape of the batch."""
    points = as_array(name, value, ANY_RANK)
    if size == 1 and (points.ndim < 2 or points.shape[-1] != 1):
        points = points[..., None]
    if points.shape[-1:] != (size,):
        raise ValueError(
            f"{name} must have a last axis of length {size}; got shape {points.shape}."
        )
    return points.reshape(-1, size).T, points.shape[:-1]
