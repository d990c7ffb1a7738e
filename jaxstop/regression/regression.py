"""The base class of regressions. Each pairs a design, which supplies points, with a solver."""

import abc
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array

from ..core.process import Process
from ..core.simulation import simulation_of
from ..support.checks import Checked, require_type
from ..support.types import Flag
from .bases.basis import Basis
from .designs.along_paths import AlongPaths
from .designs.design import Design, FitSetup
from .designs.from_measure import FromMeasure
from .features.features import Features, LogPrices, RawPrices
from .measures import Measure, is_homogeneous
from .solvers.regressor import Regressor

MOST_RESIDUAL_PASSES = 100


class Regression(Checked):
    """The base class of regressions, for annotations. To write one, use `CustomRegression`."""

    # The basis that serves if a method names none. None means that it must.
    default_basis: ClassVar[Basis | None] = None

    @abc.abstractmethod
    def parts(self, setup: FitSetup, basis: Basis) -> tuple[Design, Regressor]:
        """Where the points come from, and how they are fitted."""

    def natural_features(self, positive: bool) -> Features:
        """What a polynomial sees if the method names no features."""
        return LogPrices() if positive else RawPrices()

    def sized_for(self, dates: int, length: int, assets: int) -> Self:
        """Checked against a problem, and with any rows by date padded to `length`."""
        if self._measure is None:
            return self
        measure = self._measure.sized_for(dates, length, assets)
        return eqx.tree_at(lambda regression: regression.measure, self, measure)

    def pools_dates(self, process: Process) -> Flag:
        """Whether one set of draws serves every date."""
        measure = self._measure
        return measure is not None and not measure.varies_by_date and is_homogeneous(process)

    @property
    def has_one_gram_matrix(self) -> bool:
        """Whether it is linear and does not split its points by the payoff's sign."""
        return False

    @property
    def _measure(self) -> Measure | None:
        """Points are drawn from a field `measure`, or without one they lie along the paths."""
        return getattr(self, "measure", None)

    def _design(self, setup: FitSetup, dispersion: Array | None = None) -> Design:
        if self._measure is None:
            return AlongPaths(setup, dispersion)
        simulation_of(setup.process.market, "A measure chooses where paths start")
        return FromMeasure(setup, self._measure)

    def __check_init__(self) -> None:
        wanted = "a LogNormal, Normal or Simulated, or None"
        require_type("measure", getattr(self, "measure", None), Measure | None, wanted)
