"""How the verbs' programs are compiled."""

import contextlib
import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from .fingerprint import fingerprint
from .user_code import user_code

# More memory maps than any one program takes.
_SPARE_MAPS = 10_000

# From the fingerprint that tracing left to the one that it found. Code that counts its own calls
# changes what it reads, and would otherwise compile on every call.
_before_tracing: dict[int, int] = {}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`filter_jit` that also notices when something read by a user's function has changed.

    Plain jit would go on pricing with the old value of a notebook's global `strike`.
    """

    def call(fingerprints: tuple[int, ...], *arguments: Any) -> Any:
        _make_room()
        result = function(*arguments)
        for code, before in zip(user_code(arguments), fingerprints, strict=True):
            if (after := fingerprint(code)) != before:
                _before_tracing[after] = before
        return result

    call.__name__ = call.__qualname__ = function.__name__
    jitted = eqx.filter_jit(call)

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        marks = map(fingerprint, user_code(arguments))
        return jitted(tuple(_before_tracing.get(mark, mark) for mark in marks), *arguments)

    return wrapper


def _make_room() -> None:
    """Drop compiled code before it uses up the process's memory maps, which would abort it.

    On a CPU each kernel takes three, and Linux's default limit holds about forty problems.
    """
    with contextlib.suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > max(limit - _SPARE_MAPS, limit / 2):
            jax.clear_caches()
            gc.collect()
