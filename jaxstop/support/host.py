"""Arithmetic on a few numbers, which is not worth a compiler's time."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from .arrays import EitherArray, Tree, is_traced, namespace, to_device
from .settings import Arguments, Result, with_usual_promotion


def numpy_unless_traced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run on NumPy arrays if all arguments are concrete, and otherwise as one JAX program.

    The function finds out which with `namespace`. It returns JAX arrays either way.
    """
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if is_traced((arguments, options)):
            return jitted(*arguments, **options)
        arguments, options = _on_arrays(np.asarray, (arguments, options))
        with np.errstate(all="ignore"):
            return _on_arrays(to_device, function(*arguments, **options))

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
