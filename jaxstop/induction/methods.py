"""The two backward recursions. They differ only in what a regression's target is."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array

from ..chain.trajectory import Observation
from ..regression.bases import Basis, as_basis
from ..regression.features import Features, as_features
from ..regression.regression import Regression
from ..sampling.samplers import Independent, Sampler
from ..support.arrays import Index
from ..support.checks import as_count, as_flag, require_type
from ..support.display import Rows, Summary, describe
from .rule import Rule


class Method(Summary):
    regression: Regression
    basis: Basis
    paths: int | None = eqx.field(static=True)
    features: Features | None
    sampler: Sampler
    control: bool = eqx.field(static=True)
    importance: bool = eqx.field(static=True)
    correct_boundary: bool = eqx.field(static=True)

    def __init__(
        self,
        regression: Any,
        basis: Any,
        *,
        paths: Any = None,
        features: Any = None,
        sampler: Any = None,
        control: bool = False,
        importance: bool = False,
        correct_boundary: bool = False,
    ) -> None:
        require_type("regression", regression, Regression, "LeastSquares() or a PseudoRegression")
        self.regression = regression
        self.basis = as_basis(basis)
        self.paths = None if paths is None else as_count("paths", paths)
        self.features = None if features is None else as_features(features)
        self.sampler = as_sampler(Independent() if sampler is None else sampler)
        self.control = as_flag("control", control)
        self.importance = as_flag("importance", importance)
        self.correct_boundary = as_flag("correct_boundary", correct_boundary)

    @abc.abstractmethod
    def _horizon(self, dates: int) -> int:
        """How many dates ahead a target looks."""

    @abc.abstractmethod
    def _target(self, rule: Rule, date: Index, seen: Observation, later: Array) -> Array: ...

    def _rows(self) -> Rows:
        names = [field.name for field in dataclasses.fields(self)]
        return [(name, describe(getattr(self, name))) for name in names]


def as_sampler(sampler: Any) -> Sampler:
    require_type("sampler", sampler, Sampler, "Independent(), Antithetic() or Sobol()")
    return sampler


class TsitsiklisVanRoy(Method):
    """Regress the next date's fitted value. Errors add up over many dates.

    The arguments are those of `LongstaffSchwartz`.
    """

    __init__ = Method.__init__

    def _horizon(self, dates: int) -> int:
        return 1

    def _target(self, rule: Rule, date: Index, seen: Observation, later: Array) -> Array:
        return rule.step_back(date, seen, None)[0]


class LongstaffSchwartz(Method):
    """Regress the cash flow that the policy goes on to collect.

    `paths` counts fitting paths: by default 2^17, or all the fitting rows of a `Paths`.
    `features` stand between the state and the basis. `sampler` draws the normals, `control`
    subtracts a martingale made from the fit, and `importance` steers paths to the money when
    exercise is rare. These three also become the defaults for valuing the policy.
    `correct_boundary` shifts each date's fit by its mean error near the exercise boundary.
    """

    __init__ = Method.__init__

    def _horizon(self, dates: int) -> int:
        return dates - 1

    def _target(self, rule: Rule, date: Index, seen: Observation, later: Array) -> Array:
        return rule.step_back(date, seen, later)[0]
