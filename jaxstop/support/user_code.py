"""A user's functions inside a model, a contract or a method."""

import contextlib
import dis
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FunctionType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

_LIBRARIES = ("jaxstop.", "jax.", "equinox.", "jaxtyping.", "numpy", "scipy.")


def user_functions(tree: PyTree) -> list[Any]:
    """The user's code inside a tree: plain functions, and methods of their own modules."""
    found: list[Any] = []

    def visit(node: Any) -> bool:
        if isinstance(node, jax.tree_util.Partial):
            found.append(node.func)
        elif isinstance(node, FunctionType):
            found.append(node)
        elif isinstance(node, eqx.Module) and not type(node).__module__.startswith(_LIBRARIES):
            found.extend(member for _, member in inspect.getmembers(type(node), callable))
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return found


def fingerprint(tree: PyTree) -> int:
    """A hash that changes with any number that the user's code in a tree reads."""
    seen: set[int] = set()
    return hash(tuple(x for function in user_functions(tree) for x in _captured(function, seen)))


def _captured(value: Any, seen: set[int]) -> Iterator[Hashable]:
    """The numbers that a function reads from its surroundings, and those of its callees."""
    if isinstance(value, jax.core.Tracer):
        yield id(value)
    elif isinstance(value, float | int | str | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array):
        yield value.tobytes() if isinstance(value, np.ndarray) else id(value)
    elif id(value) not in seen:
        seen.add(id(value))
        for part in _parts(value):
            yield from _captured(part, seen)


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, tuple):
        yield from value
    elif isinstance(value, list | dict):
        # Ints in a mutable container are mostly counters that the function itself advances.
        items = value.values() if isinstance(value, dict) else value
        yield from (item for item in items if isinstance(item, float | np.ndarray))
    elif isinstance(value, FunctionType) and not (value.__module__ or "").startswith(_LIBRARIES):
        yield str(hash(value.__code__))
        scope = {}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                scope[name] = cell.cell_contents
        for name in _names_only_read(value.__code__):
            yield scope.get(name, value.__globals__.get(name))


@functools.lru_cache(maxsize=256)
def _names_only_read(code: CodeType) -> tuple[str, ...]:
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF")}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            read.update(_names_only_read(constant))
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return tuple(sorted(read - written))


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
