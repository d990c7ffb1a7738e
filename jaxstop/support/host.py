"""Arithmetic on a few numbers, which is not worth a compiler's time."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .arrays import committed_device, is_traced, namespace, to_device, to_host
from .settings import Arguments, Result, with_usual_promotion
from .types import EitherArray, Tree


def numpy_unless_traced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run on NumPy arrays if all arguments are concrete, and otherwise as one JAX program.

    The function finds out which with `namespace`. It returns JAX arrays either way.
    """
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if is_traced((arguments, options)):
            return jitted(*arguments, **options)
        device = committed_device((arguments, options))
        arguments, options = _on_arrays(np.asarray, to_host((arguments, options)))
        with np.errstate(all="ignore"):
            return to_device(function(*arguments, **options), device)

    return with_usual_promotion(wrapper)


def _on_arrays(function: Callable[..., EitherArray], tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)


@numpy_unless_traced
def resized(tree: Tree, length: int) -> Tree:
    """Cut every array to this many rows, or repeat its last row up to them."""

    def resize(rows: EitherArray) -> EitherArray:
        extra = namespace(rows).repeat(rows[-1:], max(length - len(rows), 0), 0)
        return namespace(rows).concatenate([rows[:length], extra])

    return jax.tree.map(resize, tree)


@numpy_unless_traced
def distinct(lists: Sequence[EitherArray]) -> tuple[Float[Array, " times"], Int[Array, ""]]:
    """The times in order, and their count. Where `jit` hides them, the last is repeated to fill."""
    xp = namespace(lists)
    times = xp.concatenate(lists)
    room = {} if xp is np else {"size": len(times), "fill_value": times.max()}
    times = xp.unique(times, **room)
    return times, xp.argmax(times).astype(np.int32) + 1


@numpy_unless_traced
def numpy_call(function: Callable, *arguments: EitherArray | int | tuple[int, ...]) -> Array:
    """One of NumPy's functions, or under a trace the function of that name in `jax.numpy`."""
    xp = namespace(arguments)
    return xp.asarray(getattr(xp, function.__name__)(*arguments))


@numpy_unless_traced
def entries_of(tree: Tree, index: PyTree) -> Tree:
    """Index every array."""
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf[index]), tree)
