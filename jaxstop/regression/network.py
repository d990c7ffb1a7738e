"""Regression by a small neural network."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from ..support.arrays import as_array
from ..support.checks import NON_NEGATIVE, POSITIVE, as_count, as_flag
from ..support.types import Count, Numbers
from .bases.basis import Basis
from .bases.hermite import Hermite
from .designs.design import Design, FitSetup
from .measures import Measure
from .regression import Regression
from .solvers.linear import NormalEquations
from .solvers.network_fit import Training
from .solvers.regressor import Regressor

_MOST_WIDTH, _MOST_DEPTH = 1024, 16


class Network(Regression):
    """A small neural network of the features and the payoff, for when no polynomial suits.

    Each date's training starts from the later date's weights. The method's basis is fitted beside
    it by least squares, and the two are mixed as suits an eighth of the paths, which the network
    has not seen. So it keeps what a good basis gets right. The basis may be left out.

    **Arguments:**

    - `measure`: where the points lie, as for `PseudoRegression`. By default along the paths.
    - `width`, `depth`: the units in a hidden layer, and how many such layers there are.
    - `steps`: of the optimiser on each date. The first fit takes at least 1,000. On an
      accelerator every date takes as long as the first.
    - `batch_size`: the points in a step, and at most an eighth of them all.
    - `learning_rate`: Muon's, at the start of a cosine decay.
    - `in_the_money`, `dispersion`: as for `LeastSquares`. The network itself sees all points.
    """

    measure: Measure | None
    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)
    learning_rate: Float[Array, "..."]
    in_the_money: bool = eqx.field(static=True)
    dispersion: Float[Array, "..."] | None

    default_basis = Hermite(degree=0, payoff=True)
    domains: ClassVar = {"dispersion": NON_NEGATIVE, "learning_rate": POSITIVE}

    def __init__(
        self,
        measure: Measure | None = None,
        *,
        width: Count = 32,
        depth: Count = 2,
        steps: Count = 800,
        batch_size: Count = 1024,
        learning_rate: Numbers = 0.03,
        in_the_money: bool = False,
        dispersion: Numbers | None = None,
    ) -> None:
        if measure is not None and dispersion is not None:
            raise ValueError("dispersion is for points along paths: drop it, or drop the measure.")
        self.measure = measure
        self.width = as_count("width", width, 1, _MOST_WIDTH)
        self.depth = as_count("depth", depth, 1, _MOST_DEPTH)
        self.steps = as_count("steps", steps)
        self.batch_size = as_count("batch_size", batch_size)
        self.learning_rate = as_array("learning_rate", learning_rate)
        self.in_the_money = as_flag("in_the_money", in_the_money)
        self.dispersion = None if dispersion is None else as_array("dispersion", dispersion)

    def parts(self, setup: FitSetup, basis: Basis) -> tuple[Design, Regressor]:
        least_squares = NormalEquations(basis, self.in_the_money, 0, clip=basis.standardized)
        hidden = (self.width,) * self.depth
        training = Training(least_squares, hidden, self.steps, self.batch_size, self.learning_rate)
        return self._design(setup, self.dispersion), training
