"""A user's functions and classes inside a model, a contract or a method."""

import inspect
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, PyTree


def has_user_code(tree: PyTree) -> bool:
    """Whether a tree holds a function or a module from outside this package.

    A function in a static field is no part of the tree, so its holder has `_has_static_function`.
    """

    def is_foreign(node: object) -> bool:
        is_code = isinstance(node, eqx.Module) or (callable(node) and not isinstance(node, Mesh))
        is_ours = str(getattr(node, "__module__", "")).startswith("jaxstop.")
        return is_code and (not is_ours or getattr(node, "_has_static_function", False))

    return any(map(is_foreign, jax.tree.leaves(tree, is_leaf=is_foreign)))


def as_function(name: str, function: object, *arguments: str) -> Callable[..., Array]:
    """Check that a user's function takes these arguments."""
    fits = callable(function) and not isinstance(function, type)
    function = cast(Callable[..., Array], function)
    try:
        inspect.signature(function, follow_wrapped=False).bind(*arguments)
    except ValueError:
        pass  # Some compiled functions do not tell their signature.
    except TypeError:
        fits = False
    if not fits:
        raise ValueError(
            f"{name} must be a function of ({', '.join(arguments)}), or a built-in with its "
            f"arguments given; got {function!r}."
        )
    return as_tree(function)


def as_tree(function: Callable[..., Array]) -> Callable[..., Array]:
    """A callable that is a pytree, so that its holder can pass through `jit` and `vmap`."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    if is_leaf and not isinstance(function, eqx.Module | jax.tree_util.Partial):
        return jax.tree_util.Partial(function)
    return function


def reads_first_argument(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether tracing the function shows any use of its first argument."""
    jaxpr = jax.make_jaxpr(lambda *a: function(*a))(*arguments).jaxpr
    used = [variable for equation in jaxpr.eqns for variable in equation.invars]
    return any(variable is jaxpr.invars[0] for variable in [*used, *jaxpr.outvars])
