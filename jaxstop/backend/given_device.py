"""Compute on the device that the arguments were put on, and leave the result there."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
from jax.sharding import Mesh

from ..support.arrays import committed_device, is_committed, to_device
from ..support.settings import Arguments, Result
from .compilation import is_transformed


def on_given_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Inside, that device is the default and nothing is committed, so no two arrays can clash.

    A mesh overrules it. Under a transformation, the caller's program decides.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        leaves = jax.tree.leaves((arguments, options))
        if (device := committed_device(leaves)) is None or is_transformed(leaves):
            return function(*arguments, **options)
        has_mesh = any(isinstance(leaf, Mesh) for leaf in leaves)
        with jax.default_device(None if has_mesh else device):
            arguments, options = jax.tree.map(_uncommitted, (arguments, options))
            result = function(*arguments, **options)
        arrays, others = eqx.partition(result, eqx.is_array)
        return result if has_mesh else eqx.combine(jax.device_put(arrays, device), others)

    return wrapper


def _uncommitted(leaf: object) -> object:
    if not is_committed(leaf):
        return leaf
    assert isinstance(leaf, jax.Array)
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        words = to_device(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    return to_device(leaf)
