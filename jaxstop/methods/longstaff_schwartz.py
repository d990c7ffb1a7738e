"""Longstaff and Schwartz's recursion, which regresses realised cash flows."""

from typing import ClassVar

from ..contracts.action import ByMode
from ..core.process import Observation
from ..support.types import Index
from .decision_rule import DecisionRule
from .method import Method


class LongstaffSchwartz(Method):
    """Regress the cash flow that the policy goes on to collect.

    **Arguments:**

    - `regression`: where the points lie and how they are fitted: `LeastSquares`,
      `PseudoRegression`, `Network` or a `CustomRegression`.
    - `basis`: `Hermite`, a `FunctionBasis`, or a function from one path's features to a vector.
      The last two regressions need none.
    - `paths`: how many to fit on. By default 2^17, or all the fitting rows of given `Paths`.
    - `features`: what the basis sees of the state: built-in features such as `Largest`, or a
      function `(t, state) -> vector`. By default the log prices, or prices that may be negative.
    - `sampler`: how normals are drawn: `Independent()` by default, `Antithetic()` or `Sobol()`.
    - `control`: whether to subtract a control variate, a martingale made from the fit.
    - `importance`: whether to shift the paths to the money when exercise is rare.
    - `correct_boundary`: whether to shift each fit by its mean error near the exercise boundary.

    `sampler`, `control` and `importance` also become the defaults for valuing the policy.
    """

    __init__ = Method.__init__

    looks_to_the_end: ClassVar[bool] = True

    def target(self, rule: DecisionRule, date: Index, seen: Observation, later: ByMode) -> ByMode:
        """Y = f(X) at the first date on which the rule stops, equation (3.7)."""
        return rule.step_back(date, seen, later)
