"""A figure with its error."""

import statistics
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, Float

from ..support.arrays import is_traced, to_device
from ..support.display import Rows, with_error
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray, Values
from .result import Axes, Result, Table


class Estimate(Result):
    """A figure and its error.

    **Arguments:**

    - `value`: the figure, a number or an array.
    - `stderr`: its standard error, or on the lattice an estimate of its numerical error. It has the
      same shape, and carries no derivative.
    """

    value: Float[Array, "..."]
    stderr: Float[Array, "..."]

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """The normal confidence interval for what this estimates.

        **Arguments:**

        - `confidence`: the probability that it holds the truth.

        **Returns:** its low and its high end.
        """
        return _within(self.value, self.stderr, to_device(np.array(normal_quantile(confidence))))

    def __float__(self) -> float:
        return float(self.value)

    def _text(self) -> str:
        return with_error(self.value, self.stderr)

    def _rows(self) -> Rows:
        return [("value", self._text())]

    def _table(self) -> Table:
        return table_of({"value": self}, self._contract_axis)

    def __repr__(self) -> str:
        if type(self) is Estimate and not is_traced(self):
            return self._text()
        return super().__repr__()


def table_of(figures: Mapping[str, Estimate | None], axes: Axes) -> Table:
    """Two columns for each figure; or if each is one number, a row for each."""
    given = {name: figure for name, figure in figures.items() if figure is not None}
    if all(figure.value.ndim == 0 for figure in given.values()):
        values, errors = np.array([(x.value, x.stderr) for x in given.values()]).T
        return Table({"value": values, "stderr": errors}, {"figure": list(given)})
    columns: dict[str, EitherArray] = {}
    for name, figure in given.items():
        columns[name] = figure.value
        columns["stderr" if name == "value" else f"{name} stderr"] = figure.stderr
    return Table(columns, axes)


def normal_quantile(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
    return statistics.NormalDist().inv_cdf((1 + confidence) / 2)


@numpy_unless_traced
def _within(value: Values, stderr: Values, errors: Values) -> tuple[Values, Values]:
    return value - errors * stderr, value + errors * stderr
