"""The base class of the two recursions that regress."""

import abc
import dataclasses
import functools
from typing import ClassVar, Self

import equinox as eqx

from ..contracts.action import ByMode
from ..core.process import Observation, count_features
from ..regression.bases.basis import Basis
from ..regression.bases.function_basis import BasisLike, as_basis
from ..regression.features.features import Features, FeaturesLike, as_features
from ..regression.regression import Regression
from ..samplers.independent import Independent
from ..samplers.sampler import Sampler, as_sampler
from ..support.checks import as_count, as_flag, require_type
from ..support.display import Rows, Summary, describe
from ..support.types import Count, Index
from .decision_rule import DecisionRule


class Method(Summary):
    """The base class of `LongstaffSchwartz` and `TsitsiklisVanRoy`, for annotations."""

    regression: Regression
    basis: Basis
    paths: int | None = eqx.field(static=True)
    features: Features | None
    sampler: Sampler
    control: bool = eqx.field(static=True)
    importance: bool = eqx.field(static=True)
    correct_boundary: bool = eqx.field(static=True)

    # Whether a target reads every later date, or the next alone.
    looks_to_the_end: ClassVar[bool]

    def __init__(
        self,
        regression: Regression,
        basis: BasisLike | None = None,
        *,
        paths: Count | None = None,
        features: FeaturesLike | None = None,
        sampler: Sampler | None = None,
        control: bool = False,
        importance: bool = False,
        correct_boundary: bool = False,
    ) -> None:
        require_type("regression", regression, Regression, "LeastSquares(), Network() or the like")
        self.regression = regression
        if (basis := regression.default_basis if basis is None else basis) is None:
            name = type(regression).__name__
            raise ValueError(f"{name} needs a basis, such as Hermite(degree=3).")
        self.basis = as_basis(basis)
        self.paths = None if paths is None else as_count("paths", paths)
        self.features = None if features is None else as_features(features)
        self.sampler = as_sampler(Independent() if sampler is None else sampler)
        self.control = as_flag("control", control)
        self.importance = as_flag("importance", importance)
        self.correct_boundary = as_flag("correct_boundary", correct_boundary)

    @abc.abstractmethod
    def target(self, rule: DecisionRule, date: Index, seen: Observation, later: ByMode) -> ByMode:
        """One step of a target, from a date to the one before."""

    def staged(self, assets: int, state_size: int) -> Self:
        """The method with the user's functions in it traced now."""
        assert self.features is not None
        features = self.features.staged(state_size)
        basis = self.basis.staged(functools.partial(count_features, features, assets, state_size))
        return dataclasses.replace(self, features=features, basis=basis)

    def _in_brief(self) -> str:
        parts = (type(self).__name__, type(self.regression).__name__, describe(self.basis))
        return f"{', '.join(parts)}, {self.paths} paths"

    def _rows(self) -> Rows:
        names = [field.name for field in dataclasses.fields(self)]
        return [(name, describe(getattr(self, name))) for name in names]
