"""Conversion on entry, and arithmetic on arrays that keep their paths on the last axes."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, Shaped

# A number, a nested sequence of numbers, or a NumPy, JAX or pandas array.
Numbers = Any
Scalar = Float[Array, ""]
Index = int | Shaped[Array, ""]

# Up to this many rows, a written-out loop fuses with its neighbours and beats a reduction.
UNROLLED_ROWS = 8


def real() -> np.dtype:
    """Float32, or float64 when JAX has it enabled."""
    return np.dtype(jnp.result_type(float))


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_array(name: str, value: Numbers, max_rank: int = 0) -> Array:
    """Convert to one array type, so that an int, a float and an array share a trace."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            array = array.astype(float)
        if array.dtype.kind in "OUSMmc":
            raise TypeError
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a real number or a regular array of them, got {value!r}."
        ) from None
    if array.ndim > max_rank:
        wanted = f"have at most {max_rank} axes" if max_rank else "be one number"
        raise ValueError(
            f"{name} must {wanted}, got shape {array.shape}. Use jax.vmap for a batch."
        )
    if is_traced(array):
        return jnp.asarray(array, real())
    # Constants stay concrete under jit, so they can still be checked and can size a grid.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return jnp.asarray(array.astype(real()))


def with_array_leaves(tree: PyTree) -> PyTree:
    """Convert the floats in a user's own module, and arrays made at another precision."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == real() and not leaf.weak_type:
            return leaf
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        if isinstance(leaf, float) or (is_array and jnp.issubdtype(leaf.dtype, jnp.floating)):
            return as_array("a parameter", leaf, np.ndim(leaf))
        return leaf

    return jax.tree.map(convert, tree)


def known(value: Any) -> np.ndarray | None:
    """The value on the host, or None where jit or vmap hides it."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def frozen(tree: PyTree) -> PyTree:
    """`stop_gradient` for a tree that may hold more than arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def select(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def pick(tree: PyTree, index: Index, axis: int = 0) -> PyTree:
    """`select` for a traced index in range, without the kernels that indexing adds to wrap it."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, axis, False, allow_negative_indices=False
        ),
        tree,
    )


def put(tree: PyTree, index: Index, values: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf, x: lax.dynamic_update_index_in_dim(
            leaf, x, index, 0, allow_negative_indices=False
        ),
        tree,
        values,
    )


def zeros_like_result(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def safe_sqrt(value: Array) -> Array:
    """The root of the positive part, with a zero derivative where `sqrt` has none."""
    vanishes = value <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, value)))


def safe_divide(numerator: Array, denominator: Array) -> Array:
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


def safe_log(value: Array) -> Array:
    return jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))


def product(left: Any, right: Any) -> Array:
    """Contract the last axis of `left` with the first of `right`, at full precision."""
    return jnp.tensordot(left, right, axes=1, precision=lax.Precision.HIGHEST)


def inner(left: Array, right: Array) -> Array:
    """Contract the last axes, which hold the paths, at full precision."""
    return jnp.tensordot(left, right, axes=(-1, -1), precision=lax.Precision.HIGHEST)


def by_row(vector: Array, like: Array) -> Array:
    """Align one value a row with an array of rows of paths."""
    return vector.reshape((-1,) + (1,) * (like.ndim - 1))


# The derivatives below are written by hand. Reverse mode would turn each row taken from an
# array into a padded copy, and XLA does not vectorise sums of those.


@jax.custom_jvp
def row_sum(rows: Array) -> Array:
    if len(rows) > UNROLLED_ROWS:
        return product(jnp.ones(len(rows), rows.dtype), rows)
    return functools.reduce(operator.add, rows)


@jax.custom_jvp
def row_max(rows: Array) -> Array:
    return rows.max(0) if len(rows) > UNROLLED_ROWS else functools.reduce(jnp.maximum, rows)


def row_min(rows: Array) -> Array:
    return -row_max(-rows)


def _row_max_tangent(change: Array, largest: Array, rows: Array) -> Array:
    leads = (rows == largest).astype(rows.dtype)
    return jnp.sum(leads * change, 0) / jnp.maximum(row_sum(leads), 1)


row_sum.defjvps(lambda change, total, rows: change.sum(0))
row_max.defjvps(_row_max_tangent)


def clip(values: Array, low: Any, high: Any) -> Array:
    """`jnp.clip`, without the arithmetic that its derivative spends on ties."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def each_path(function: Callable[..., Any], *arrays: Array) -> Array:
    """Apply a function of one path's vectors to arrays of shape (rows, *paths)."""
    paths = jnp.broadcast_shapes(*(array.shape[1:] for array in arrays))
    flat = [jnp.broadcast_to(a, (len(a), *paths)).reshape(len(a), -1) for a in arrays]
    result = jax.vmap(lambda *a: jnp.asarray(function(*a), real()), -1, -1)(*flat)
    return result.reshape(result.shape[:-1] + paths)
