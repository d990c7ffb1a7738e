"""Hash what a user's code reads from its surroundings, without running it."""

import contextlib
import dataclasses
import dis
import functools
import inspect
import sys
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Set
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

_LIBRARIES = {"jaxstop", "jax", "jaxlib", "equinox", "jaxtyping", "numpy", "scipy"}
_WRAPPERS = (staticmethod, classmethod, MethodType, property, functools.partial)
_WRAPPED = ("__func__", "__self__", "fget", "func", "args", "keywords")


def is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _is_installed(module: str | None) -> bool:
    """Such code does not change, and following it would walk through every package it uses."""
    # An installed tool may run the user's script under its own name, `__main__`.
    if module is None or module == "__main__":
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_standard = module.partition(".")[0] in sys.stdlib_module_names
    return is_library(module) or is_standard or "site-packages" in file or "dist-packages" in file


def fingerprint(code: Any) -> int:
    """A hash that changes with anything that a function, an object or a class can read.

    Only attributes that some of the code names are followed, or a logger or a module would lead
    to the whole process. More code may name more, so the walk repeats until none is new.
    """
    names = {"__wrapped__"}
    while True:
        count, marks = len(names), hash(tuple(_marks(code, names)))
        if len(names) == count:
            return marks


def _marks(root: Any, names: set[str]) -> Iterator[Hashable]:
    pending = [root]
    seen: dict[int, tuple[int, Any]] = {}
    while pending:
        value = pending.pop()
        if value is None or isinstance(value, float | int | str | np.generic):
            yield repr(value)
        elif id(value) in seen:
            yield seen[id(value)][0]
        else:
            # Holding the value keeps its id from going to a later one.
            seen[id(value)] = (len(seen), value)
            yield id(type(value))
            pending.extend(_parts(value, names))


def _parts(value: Any, names: set[str]) -> Iterator[Any]:
    if isinstance(value, Mapping):
        yield from (part for item in value.items() for part in item)
    elif isinstance(value, tuple | list | deque | Set):
        yield from (*value, type(value))
    elif isinstance(value, _WRAPPERS):
        yield from (getattr(value, name, None) for name in _WRAPPED)
    elif isinstance(value, FunctionType) and not is_library(value.__module__):
        yield from _surroundings(value, names)
    elif isinstance(value, ModuleType):
        yield value.__name__ if _is_installed(value.__name__) else _attributes(value, names)
    elif isinstance(value, type):
        yield id(value)
        yield [_members(kind) for kind in value.__mro__ if not _is_installed(kind.__module__)]
    elif isinstance(value, jax.Array) or hasattr(type(value), "__array__"):
        yield _contents(value)
    elif isinstance(value, eqx.Module):
        yield from (getattr(value, field.name) for field in dataclasses.fields(value))
        yield type(value)
    else:
        yield from (type(value), _attributes(value, names))
        with contextlib.suppress(TypeError):
            yield hash(value)


def _surroundings(function: FunctionType, names: set[str]) -> Iterator[Any]:
    yield from (hash(function.__code__), function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            yield cell.cell_contents
    if not _is_installed(function.__globals__.get("__name__")):
        variables, attributes = _names_read(function.__code__)
        names.update(attributes)
        yield from map(function.__globals__.get, variables)


@functools.lru_cache(maxsize=1024)
def _names_read(code: CodeType) -> tuple[list[str], set[str]]:
    """Its global variables, and all that could name an attribute."""
    variables = [x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"]
    attributes = {name for name in (*code.co_names, *code.co_consts) if isinstance(name, str)}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            variables += _names_read(constant)[0]
            attributes |= _names_read(constant)[1]
    return variables, attributes


def _members(kind: type) -> dict[str, Any]:
    """Its methods and constants, without the records that Python keeps on a class."""
    members = vars(kind).items()
    return {name: x for name, x in members if inspect.isfunction(x) or not name.startswith("__")}


def _attributes(value: Any, names: set[str]) -> dict[str, Any]:
    found = {name: inspect.getattr_static(value, name, None) for name in sorted(names)}
    return {
        name: getattr(value, name, None) if isinstance(item, MemberDescriptorType) else item
        for name, item in found.items()
        if item is not None
    }


def _contents(array: Any) -> Any:
    try:
        host = np.asarray(array)
    except (TypeError, RuntimeError):
        # A tracer, a random key, or an array that other hosts hold a part of.
        return id(array)
    return host.tolist() if host.dtype.hasobject else (host.shape, hash(host.tobytes()))
