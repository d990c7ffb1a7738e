"""Stage a user's function of one path so that both modes of differentiation work on it.

JAX differentiates a `while_loop` only in forward mode, and a `custom_vjp` only in reverse mode.
The Greeks use both. A function of one path is small, so its whole Jacobian can be found in the mode
that it allows, and a product with a Jacobian works in either.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from ..support.settings import with_usual_promotion
from .staging import Staged, stage


def stage_differentiable(function: Callable[..., PyTree], *examples: PyTree) -> Staged:
    """Trace `function` on arguments shaped like `examples`, as `stage` does."""
    staged = stage(function, *examples)
    if "custom_vjp_call" in staged.operations.names:
        return stage(_through_jacobian(staged, jax.jacrev), *examples)
    if "while" in staged.operations.names:
        return stage(_through_jacobian(staged, jax.jacfwd), *examples)
    return staged


def _through_jacobian(staged: Staged, jacobian: Callable[..., PyTree]) -> Callable[..., PyTree]:
    operations = staged.operations
    is_real = [jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(operations.result)]

    @jax.custom_jvp
    def outputs(*inputs: Array) -> list[Array]:
        return list(map(jnp.asarray, jax.core.eval_jaxpr(operations.jaxpr, (), *inputs)))

    def real_outputs(*inputs: Array) -> list[Array]:
        found = jax.core.eval_jaxpr(operations.jaxpr, (), *inputs)
        return [jnp.asarray(x) for x, real in zip(found, is_real, strict=True) if real]

    @with_usual_promotion
    def tangents(inputs: tuple[Array, ...], changes: tuple[Array, ...]) -> PyTree:
        moved = tuple(n for n, change in enumerate(changes) if not isinstance(change, SymbolicZero))
        slopes = iter(jacobian(real_outputs, moved)(*inputs))

        def change_of(value: Array, real: bool) -> Array | np.ndarray:
            if not real:
                return np.zeros(value.shape, jax.dtypes.float0)
            products = (slope * changes[n] for slope, n in zip(next(slopes), moved, strict=True))
            terms = jnp.concatenate([x.reshape(*value.shape, -1) for x in products], -1)
            return terms.sum(-1).astype(value.dtype)

        values = outputs(*inputs)
        return values, list(map(change_of, values, is_real))

    outputs.defjvp(tangents, symbolic_zeros=True)
    return lambda *a: jax.tree.unflatten(operations.structure, outputs(*staged.inputs(*a)))
