"""Progress bars driven from inside a compiled program."""

import functools
import threading
from typing import Any

import jax
from tqdm import tqdm

_bars: dict[str, Any] = {}
_lock = threading.Lock()


def tick(label: str, total: int, after: Any) -> None:
    """Advance the labelled bar by one step as soon as `after` is computed."""
    jax.debug.callback(functools.partial(_advance, label, total), after)


def _advance(label: str, total: int, after: Any) -> None:
    with _lock:
        if label not in _bars or _bars[label].total != total:
            _bars[label] = tqdm(total=total, desc=label)
        _bars[label].update()
        if _bars[label].n >= total:
            _bars.pop(label).close()
