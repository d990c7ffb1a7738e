"""How the verbs' programs are compiled."""

import contextlib
import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from .user_code import fingerprint

# More memory maps than any one program takes.
_SPARE_MAPS = 10_000


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`filter_jit` that also notices when a number read by a user's function has changed.

    Plain jit would go on pricing with the old value of a notebook's global `strike`.
    """

    def call(captured: int, *arguments: Any) -> Any:
        _make_room()
        return function(*arguments)

    call.__name__ = call.__qualname__ = function.__name__
    jitted = eqx.filter_jit(call)

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        return jitted(fingerprint(arguments), *arguments)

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
