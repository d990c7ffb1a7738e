"""Progress bars, for loops on the host and inside a compiled program."""

import functools
import threading
from collections.abc import Iterable, Sequence

import jax
from jaxtyping import Array
from tqdm import tqdm

from .types import EitherArray, Index, Tree

_bars: dict[str, tqdm] = {}

_lock = threading.Lock()


def counted(label: str | None, items: Sequence[Tree]) -> Iterable[Tree]:
    """With a label, a bar. It goes once it is full, since a first call passes through it twice."""
    return tqdm(items, desc=label, leave=False) if label and items else items


def tick(label: str, total: Index, after: Array) -> None:
    """Advance the labelled bar by one step as soon as `after` is computed."""
    jax.debug.callback(functools.partial(_advance, label), total, after)


def _advance(label: str, steps: EitherArray, after: EitherArray) -> None:
    total = int(steps)
    with _lock:
        if label not in _bars or _bars[label].total != total:
            _bars[label] = tqdm(total=total, desc=label)
        _bars[label].update()
        if _bars[label].n >= total:
            _bars.pop(label).close()
