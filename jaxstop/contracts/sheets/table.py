"""Show a term sheet as a table."""

import ast
import contextlib
import html
import inspect
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from ...support.display import describe, html_table, numbers
from .clauses import Amount, Exit, OnDefault, Pay, Right, Timed, Track
from .expressions import PHASE
from .outline import Entry
from .replay import Standing
from .times import Anytime, Fixed, listed

_HEADINGS = "", "clause", "times", "terms"
# More times than this are shown by their count and their ends.
_FEW_TIMES = 4


def as_text(entries: Sequence[Entry], standing: Standing) -> str:
    rows = [_HEADINGS, *map(_row, entries)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n  ".join([_title(standing), *lines])


def as_html(entries: Sequence[Entry], standing: Standing) -> str:
    def line(tag: str, row: Sequence[str]) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>' for text in row)
        return f"<tr>{''.join(cells)}</tr>"

    lines = [line("th", _HEADINGS), *(line("td", _row(entry)) for entry in entries)]
    return html_table(_title(standing), "".join(lines))


def _title(standing: Standing) -> str:
    if not standing.elapsed:
        return "TermSheet"
    tracks = [f"{name} = {_value(x)}" for name, x in standing.tracks.items() if name != PHASE]
    return ", ".join([f"TermSheet at time {standing.elapsed:.4g}", *tracks])


def _value(value: Fixed | Array) -> str:
    return str(value.numbers) if isinstance(value, Fixed) else numbers(value)


def _row(entry: Entry) -> tuple[str, str, str, str]:
    return entry.number, type(entry.clause).__name__, _times(entry), _terms(entry)


def _times(entry: Entry) -> str:
    if not isinstance(entry.clause, Timed):
        return "at default"
    times = [f"{time:.4g}" for time in np.asarray(listed(entry.clause.times))]
    if isinstance(entry.clause.times, Anytime):
        return f"any time from {times[0]} to {times[-1]}"
    is_few = len(times) <= _FEW_TIMES
    return ", ".join(times) if is_few else f"{len(times)} times from {times[0]} to {times[-1]}"


def _terms(entry: Entry) -> str:
    clause = entry.clause
    if isinstance(clause, Track):
        return (
            f"{clause.name} starts at {_value(clause.initial)} and becomes {_shown(clause.update)}"
        )
    if isinstance(clause, Pay) and clause.paid is not None:
        return f"sets {_shown(clause.amount)}, paid at {numbers(clause.paid)}"
    if isinstance(clause, Pay | OnDefault):
        return f"pays {_shown(clause.amount)}"
    assert isinstance(clause, Exit)
    parts = [] if clause.when is None else [f"if {_shown(clause.when)}"]
    parts += [f"by the {clause.by}'s choice"] if isinstance(clause, Right) else []
    end = (
        "ends" if clause.then is None else f"goes on as clause {entry.number}.0 and those after it"
    )
    return ", ".join([*parts, f"pays {_shown(clause.pays)} and {end}"])


def _shown(amount: Amount) -> str:
    if isinstance(amount, jax.tree_util.Partial):
        return _body(amount.func) or f"{describe(amount)}(s)"
    return describe(amount) if callable(amount) else numbers(amount)


def _body(function: Callable[..., object]) -> str | None:
    """The source of a lambda, if it can be found. Several may stand on one line."""
    with contextlib.suppress(AttributeError, OSError, SyntaxError, TypeError):
        code, source = function.__code__, "".join(inspect.findsource(function)[0])
        places = [(line, column) for line, _, column, end in code.co_positions() if column or end]
        lambdas = [
            node.body
            for node in ast.walk(ast.parse(source))
            if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno
        ]
        for body in lambdas if code.co_name == "<lambda>" else []:
            if (body.lineno, body.col_offset) in places:
                return ast.unparse(body)
    return None
