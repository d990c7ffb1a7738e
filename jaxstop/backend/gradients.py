"""The gradient of a sum over paths, in whichever mode suits its size."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

# Up to this many directions forward mode is as quick as reverse mode, in half the kernels.
_MOST_FORWARD_DIRECTIONS = 7


def pathwise_gradient(
    function: Callable[[PyTree, Array], tuple[Array, PyTree]],
    common: PyTree,
    own: Float[Array, "rows paths"],
    keeps_paths: bool = False,
) -> tuple[PyTree, PyTree, Float[Array, "rows paths"]]:
    """`function(common, own)` gives a value for each path, which reads one column of `own`.

    If it `keeps_paths` whole, forward mode would keep them once more for each direction.

    Returns the function's second result, and the gradient of the values' total in each argument.
    """
    flat, unravel = ravel_pytree(common)
    if len(flat) + len(own) > (1 if keeps_paths else _MOST_FORWARD_DIRECTIONS):
        values, pull_back, extras = jax.vjp(function, common, own, has_aux=True)
        in_common, in_own = pull_back(jnp.ones_like(values))
        return extras, in_common, in_own

    def along(direction: Array) -> tuple[Array, Array, PyTree]:
        changes = (
            unravel(direction[: len(flat)]),
            jnp.broadcast_to(direction[len(flat) :, None], own.shape),
        )
        return jax.jvp(function, (common, own), changes, has_aux=True)

    directions = jnp.eye(len(flat) + len(own))
    if len(directions) == 1:  # A `vmap` would double the time to trace.
        _, slope, extras = along(directions[0])
        return extras, common, slope[None]
    _, slopes, extras = jax.vmap(along, out_axes=(None, 0, None))(directions)
    return extras, unravel(slopes[: len(flat)].sum(-1)), slopes[len(flat) :]
