"""A user's functions inside a model, a contract or a method."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .fingerprint import is_library


def user_code(tree: PyTree) -> list[Any]:
    """The user's functions in a tree, and the classes and settings of their own modules."""
    found: list[Any] = []

    def visit(node: Any) -> bool:
        if isinstance(node, jax.tree_util.Partial):
            # JAX hides a `functools.partial` in a wrapper, under `fun`.
            found.append(getattr(node.func, "fun", node.func))
        elif isinstance(node, eqx.Module) and not is_library(type(node).__module__):
            fields = [getattr(node, field.name) for field in dataclasses.fields(node)]
            settings = [leaf for leaf in jax.tree.leaves(fields) if not eqx.is_array_like(leaf)]
            found.extend([type(node), *settings])
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return found


def as_function(name: str, function: Any, *arguments: str) -> Callable[..., Any]:
    """Check that a user's function takes these arguments."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*arguments)
        fits = not isinstance(function, type)
    except ValueError:
        fits = True  # Some compiled functions do not tell their signature.
    except TypeError:
        fits = False
    if not fits:
        raise ValueError(
            f"{name} must be a function of ({', '.join(arguments)}), or a built-in with its "
            f"arguments given; got {function!r}."
        )
    return as_tree(function)


def as_tree(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable that is a pytree, so that its holder can pass through `jit` and `vmap`."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    if is_leaf and not isinstance(function, eqx.Module | jax.tree_util.Partial):
        return jax.tree_util.Partial(function)
    return function


def reads_first_argument(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether tracing the function shows any use of its first argument."""
    jaxpr = jax.make_jaxpr(lambda *a: function(*a))(*arguments).jaxpr
    used = [variable for equation in jaxpr.eqns for variable in equation.invars]
    return any(variable is jaxpr.invars[0] for variable in [*used, *jaxpr.outvars])
