"""Short summaries, as text and as Jupyter tables."""

import abc
import dataclasses
import html
import math
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from .arrays import is_traced
from .types import EitherArray

Rows = list[tuple[str, str]]


class Summary(eqx.Module):
    """Prints as a title over labelled rows."""

    @abc.abstractmethod
    def _rows(self) -> Rows: ...

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        indent = "\n" + " " * (width + 4)
        lines = [f"  {label:{width}}  {indent.join(text.splitlines())}" for label, text in rows]
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        cells = "".join(
            f'<tr><th style="text-align:left">{html.escape(label)}</th>'
            f'<td style="text-align:left;white-space:pre-wrap">{html.escape(text)}</td></tr>'
            for label, text in self._rows()
        )
        return html_table(type(self).__name__, cells)


def html_table(caption: str, rows: str) -> str:
    # The classes keep Jupyter from typesetting a user's dollar signs as mathematics.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<caption>{html.escape(caption)}</caption>{rows}</table>"
    )


def with_error(value: EitherArray, stderr: EitherArray) -> str:
    """Values with their errors, each rounded to the error's second digit."""
    return _each(lambda x, error: f"{_rounded(x, error)} ± {_rounded(error, error)}", value, stderr)


def to_the_error(value: EitherArray, stderr: EitherArray) -> str:
    return _each(_rounded, value, stderr)


def _each(show: Callable[[float, float], str], *arrays: EitherArray) -> str:
    with np.errstate(invalid="ignore"):
        texts = np.frompyfunc(show, 2, 1)(*(np.asarray(array, float) for array in arrays))
    return np.array2string(np.asarray(texts), separator=", ", threshold=36, formatter={"all": str})


def _rounded(value: float, stderr: float) -> str:
    if not (math.isfinite(value) and 1e-7 * abs(value) < stderr < math.inf):
        return f"{value:.7g}"
    places = 1 - math.floor(math.log10(float(f"{stderr:.1e}")))
    return f"{round(value, places):.{max(places, 0)}f}"


def numbers(values: EitherArray | float) -> str:
    return np.array2string(
        np.asarray(values), separator=", ", threshold=12, formatter={"float_kind": "{:.4g}".format}
    )


def describe(value: object) -> str:
    """One line that reads like the call which made the value, without the options left off."""
    if isinstance(value, jax.tree_util.Partial):
        return getattr(value.func, "__name__", type(value.func).__name__)
    if isinstance(value, eqx.Module):
        fields = [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
        shown = [
            f"{name}={describe(item)}"
            for name, item in fields
            if item is not None and not (isinstance(item, int) and not item)
        ]
        return f"{type(value).__name__}({', '.join(shown)})"
    if isinstance(value, EitherArray):
        return numbers(value) if value.size <= 6 else f"<array of shape {value.shape}>"
    return repr(value)
