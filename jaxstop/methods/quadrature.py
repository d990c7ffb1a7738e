"""The settings of the lattice engine."""

from typing import ClassVar, Self

import equinox as eqx

from ..regression.bases.basis import Basis
from ..regression.bases.hermite import Hermite
from ..regression.features.features import Features, RawPrices
from ..samplers.sampler import Sampler
from ..samplers.sobol import Sobol
from ..support.checks import as_count
from ..support.display import Rows, Summary
from ..support.types import Count

_LEAST_POINTS, _MOST_POINTS = 64, 4096


class Quadrature(Summary):
    """Take each expectation as a sum over a lattice of prices. The state must be one number.

    This is the method of the lattice engine. If you pass it together with a key, the lattice fits
    the policy and Monte Carlo values it.

    **Arguments:**

    - `points`: the prices on a lattice. By default 160, and more for jumps or over 112 dates.
      From 64 to 4,096.
    """

    points: int | None = eqx.field(static=True)

    # How paths value its policy, whose tables read the price itself and need no basis.
    features: ClassVar[Features] = RawPrices()
    basis: ClassVar[Basis] = Hermite(degree=1)
    sampler: ClassVar[Sampler] = Sobol()
    control: ClassVar[bool] = True
    importance: ClassVar[bool] = True

    def __init__(self, *, points: Count | None = None) -> None:
        limits = _LEAST_POINTS, _MOST_POINTS
        self.points = None if points is None else as_count("points", points, *limits)

    def staged(self, assets: int, state_size: int) -> Self:
        return self

    def _in_brief(self) -> str:
        return f"Quadrature, {self.points} points"

    def _rows(self) -> Rows:
        return [("points", str(self.points))]
