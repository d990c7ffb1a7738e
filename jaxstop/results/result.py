"""The base class of all results, and their tables for pandas."""

import abc
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import equinox as eqx
import numpy as np

from ..support.arrays import is_traced
from ..support.checks import with_fields
from ..support.display import Summary
from ..support.types import EitherArray

if TYPE_CHECKING:
    import pandas

# From the name of each axis to its labels, or to None if its entries are only numbered.
Axes: TypeAlias = Mapping[str, Sequence[Hashable] | EitherArray | None]


class Table(NamedTuple):
    """Each column has the same axes. Any before those that are named come from `vmap`."""

    columns: Mapping[str, EitherArray]
    axes: Axes


class Result(Summary):
    # Those of a book's contracts, if it was a pandas column.
    _labels: tuple[Hashable, ...] = eqx.field(static=True, default_factory=tuple, init=False)

    @abc.abstractmethod
    def _table(self) -> Table: ...

    @property
    def _contract_axis(self) -> Axes:
        return {"contract": self._labels} if self._labels else {}

    def _with_labels(self, labels: tuple[Hashable, ...]) -> Self:
        return with_fields(self, _labels=labels)

    def to_frame(self) -> "pandas.DataFrame":
        """The figures and their errors as a table. This needs pandas.

        **Returns:** a `DataFrame` with a row for each contract of a book, or for each time. A book
        that was given as a pandas column keeps its labels.
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas.") from None
        if is_traced(self):
            raise ValueError(
                "to_frame needs the figures' values, so call it outside jit, vmap and grad."
            )
        columns, axes = self._table()
        shape = np.shape(next(iter(columns.values())))
        unnamed = [(None, None)] * (len(shape) - len(axes))
        levels = [
            pandas.Index(
                range(size) if labels is None else _plain(labels), name=name, tupleize_cols=False
            )
            for size, (name, labels) in zip(shape, [*unnamed, *axes.items()], strict=True)
        ]
        index = (
            pandas.MultiIndex.from_product(levels) if len(levels) > 1 else next(iter(levels), None)
        )
        return pandas.DataFrame({name: np.ravel(x) for name, x in columns.items()}, index)


def time_axis(times: EitherArray) -> Axes:
    """A result of `vmap` has a row of times for each member, and they may differ."""
    rows = np.unique(np.reshape(times, (-1, times.shape[-1])), axis=0)
    return {"time": rows[0] if len(rows) == 1 else None}


def _plain(labels: Sequence[Hashable] | EitherArray) -> Sequence[Hashable]:
    """A time reads as it was typed, and not as float32 rounds it."""
    if isinstance(labels, Sequence):
        return labels
    return [float(str(time)) for time in np.asarray(labels)]
