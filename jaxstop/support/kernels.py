"""Branches that steer what XLA fuses and what it skips."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .arrays import zeros_like_result


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def when(needed: Any, function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """The function's result, or zeros at no cost when it is not needed."""
    # One jit, so that the shapes and the branch share a trace.
    traced = jax.jit(lambda *a: function(*a))
    zeros = zeros_like_result(traced, *arguments)
    return lax.cond(needed, traced, lambda *_: jax.tree.map(jnp.zeros_like, zeros), *arguments)


def kernel(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """Call a function with its arguments and results held in memory.

    On a CPU, XLA fuses a loop's slicing into the arithmetic beside it, and the fused code
    is not vectorised: several times slower. It drops an optimisation barrier before fusing,
    but never fuses across a branch, so this is a branch that is always taken.
    """
    if not on_cpu():
        return function(*arguments)
    return when(lax.optimization_barrier(jnp.array(True)), function, *arguments)


@jax.custom_batching.custom_vmap
def anywhere(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """True if the flag is set in any element of a `vmap`, so that a branch stays a branch."""
    return flag.any()


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return anywhere(flag), False
