"""Barriers to XLA's fusion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from ..support.arrays import pick, select, zeros
from ..support.types import Index, Tree
from .device import on_cpu


def unfused(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call a function with its arguments and results held in memory.

    On a CPU, XLA fuses dear arithmetic into each of its users and so repeats it, or fuses it with
    a concatenation and then does not vectorise it. It drops an optimisation barrier before it
    fuses, but does not fuse across a call that it may not inline.
    """
    return _never_inlined(jax.jit(lambda *a: function(*a)), *arguments)


def out_of_place(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`unfused`, for the body of a loop.

    A kernel that writes over its input is not vectorised, and none can if their shapes differ.
    """
    if not on_cpu():
        return function(*arguments)
    return unfused(lambda x: function(*select(x, 0)), select(arguments, None))


def in_memory(tree: Tree) -> Tree:
    """Finish computing these arrays here. A loop that also updates a total in place is slow."""
    return _never_inlined(_jitted_copy, tree)


@jax.custom_jvp
def derivative_in_memory(values: Tree) -> Tree:
    """The values, with a barrier in their derivative. Reverse mode drops the barriers above."""
    return values


@derivative_in_memory.defjvp
def _barred_tangent(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
    if not on_cpu():
        return primals[0], tangents[0]
    # Nothing is fused across a branch, and the transpose of a branch is one too.
    always = lax.optimization_barrier(jnp.array(True))
    return primals[0], lax.cond(always, lambda x: x, zeros, tangents[0])


def fetch(tree: Tree, index: Index) -> Tree:
    """`pick`, held in memory. A loop that picks for itself is often not vectorised."""
    return _never_inlined(_jitted_pick, tree, index)


def _copy(array: Array) -> Array:
    """Adding 0 would turn a Boolean into an integer, and is not defined for a random key."""
    return array + 0 if jnp.issubdtype(array.dtype, jnp.number) else array


_jitted_copy = jax.jit(lambda tree: jax.tree.map(_copy, tree))
_jitted_pick = jax.jit(pick)


def _never_inlined(jitted: Callable[..., Tree], *arguments: PyTree) -> Tree:
    results = jitted(*arguments)
    return set_xla_metadata(results, inlineable="false") if on_cpu() else results
