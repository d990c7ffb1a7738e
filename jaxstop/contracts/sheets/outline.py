"""A sheet's clauses in one list, with those of any sheet that it goes on as."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from .clauses import Clause, Exit, Sheet, Track
from .expressions import Expression


class Entry(NamedTuple):
    """The contract is in one phase for each sheet. Phase 0 is that of the outermost."""

    clause: Clause
    number: str  # such as "3", or "3.0" for the first clause of that one's `then`
    phase: int | None  # None for any
    enters: int | None = None  # the phase of its `then`

    @property
    def label(self) -> str:
        name = f" {self.clause.name!r}" if isinstance(self.clause, Track) else ""
        return f"clause {self.number} ({type(self.clause).__name__}{name})"

    @property
    def expressions(self) -> dict[str, Expression]:
        return {
            name: Expression(f"{self.label}, {name}", value)
            for name, value in self.clause.expressions.items()
        }

    def leads_to(self, other: "Entry") -> bool:
        return other.number.startswith(f"{self.number}.")


def outline(sheet: Sheet) -> list[Entry]:
    """The clauses of a `then` come straight after the one that leads to them."""
    phases = itertools.count(1)

    def entries(sheet: Sheet, prefix: str, phase: int) -> Iterator[Entry]:
        for place, clause in enumerate(sheet.clauses):
            if isinstance(clause, Exit) and clause.then is not None:
                yield (entry := Entry(clause, f"{prefix}{place}", phase, inner := next(phases)))
                yield from entries(clause.then, f"{entry.number}.", inner)
            else:
                yield Entry(clause, f"{prefix}{place}", phase)

    return list(entries(sheet, "", 0))
