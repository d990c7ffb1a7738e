"""What stands for a method where nobody decides."""

from typing import ClassVar, Self

from ..regression.bases.basis import Basis
from ..regression.bases.hermite import Hermite
from ..regression.features.features import Features, RawPrices
from ..samplers.sampler import Sampler
from ..samplers.sobol import Sobol
from ..support.display import Rows, Summary


class NoRegression(Summary):
    """Nothing is fitted, and the price is the mean of the cash on each path."""

    # The features are only checked for NaN.
    features: ClassVar[Features] = RawPrices()
    basis: ClassVar[Basis] = Hermite(degree=1)
    sampler: ClassVar[Sampler] = Sobol()
    control: ClassVar[bool] = False
    importance: ClassVar[bool] = False

    def staged(self, assets: int, state_size: int) -> Self:
        return self

    def _in_brief(self) -> str:
        return "no regression, since nobody decides"

    def _rows(self) -> Rows:
        return [("fit", self._in_brief())]
