"""Least squares along the model's own paths."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from ..support.arrays import as_array
from ..support.checks import NON_NEGATIVE, as_count, as_flag
from ..support.types import Count, Numbers
from .bases.basis import Basis
from .designs.design import Design, FitSetup
from .regression import MOST_RESIDUAL_PASSES, Regression
from .solvers.linear import NormalEquations
from .solvers.regressor import Regressor


class LeastSquares(Regression):
    """Standard regression: least squares along the model's own paths, on every date.

    A date costs paths * functions^2.

    **Arguments:**

    - `in_the_money`: whether paths with a positive payoff are fitted apart from the others.
    - `dispersion`: paths start spread by this share of the prices' standard deviation on the last
      date, so that the policy also serves nearby spots. With None they start from today's state.
    - `residual_passes`: how many times what the fit leaves is fitted again, which undoes rounding.
    - `clip`: whether features are clipped to the range that was fitted, so that no polynomial runs
      wild beyond it. `in_the_money` implies it.
    """

    in_the_money: bool = eqx.field(static=True)
    dispersion: Float[Array, "..."] | None
    residual_passes: int = eqx.field(static=True)
    clip: bool = eqx.field(static=True, default=False)

    domains: ClassVar = {"dispersion": NON_NEGATIVE}

    def __init__(
        self,
        *,
        in_the_money: bool = False,
        dispersion: Numbers | None = None,
        residual_passes: Count = 0,
        clip: bool = False,
    ) -> None:
        self.clip = as_flag("clip", clip)
        self.in_the_money = as_flag("in_the_money", in_the_money)
        self.dispersion = None if dispersion is None else as_array("dispersion", dispersion)
        self.residual_passes = as_count("residual_passes", residual_passes, 0, MOST_RESIDUAL_PASSES)

    @property
    def has_one_gram_matrix(self) -> bool:
        return not self.in_the_money

    def parts(self, setup: FitSetup, basis: Basis) -> tuple[Design, Regressor]:
        regressor = NormalEquations(basis, self.in_the_money, self.residual_passes, self.clip)
        return self._design(setup, self.dispersion), regressor
