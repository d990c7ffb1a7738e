"""A figure for each part of a hybrid."""

from collections.abc import Iterator

import equinox as eqx

from ..support.host import entries_of
from .estimate import Estimate, table_of
from .result import Table


class ByName(Estimate):
    """An `Estimate` whose last axis, or last two, have an entry for each of some `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    axes: int = eqx.field(static=True, default=1)

    def __getitem__(self, name: str | tuple[str, str]) -> Estimate:
        names = name if isinstance(name, tuple) else (name,) * self.axes
        if len(names) != self.axes or not set(names) <= set(self.names):
            raise KeyError(f"This figure is given for {list(self.names)}; got {name!r}.")
        places = (..., *map(self.names.index, names))
        return entries_of(Estimate(self.value, self.stderr), places)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def _table(self) -> Table:
        return table_of(
            {"value": self}, dict.fromkeys(("part", "other part")[: self.axes], self.names)
        )

    def _text(self) -> str:
        width = max(map(len, self.names), default=0)
        return "\n".join(f"{name:{width}}  {self[name]._text()}" for name in self.names) or "none"
