"""The two linear regressors. They differ in when the Gram matrix is found."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, Float

from ...support.arrays import pick
from ...support.types import Index, Scalar
from ..bases.basis import Basis
from .basis_matrix import BasisMatrix, Targets
from .gram import InverseGram
from .linear_fit import LinearFit
from .regressor import LaterFit, Regressor, Sample


@dataclasses.dataclass(frozen=True)
class Projection(Regressor):
    """Pseudo regression, equation (3.3): one Gram matrix for as long as the points last."""

    basis: Basis
    in_the_money: bool
    residual_passes: int
    # The inverse under the measure itself, on a date; None takes the sample's own.
    exact_gram: Callable[[BasisMatrix, Index], InverseGram] | None
    clip: bool = False

    def prepare(self, sample: Sample, date: Index) -> InverseGram:
        matrix = self._matrix(sample)
        return self.exact_gram(matrix, date) if self.exact_gram else InverseGram.of_sample(matrix)

    def fit(
        self, prepared: InverseGram, sample: Sample, targets: Targets, later: LaterFit | None = None
    ) -> LinearFit:
        matrix, share = self._matrix(sample), float(self.basis.payoff and not self.exact_gram)
        projections = matrix.project(prepared.standardization, _less_payoff(sample, targets, share))
        return prepared.fit(matrix, targets, projections, share, self.residual_passes)

    def _matrix(self, sample: Sample) -> BasisMatrix:
        if self.exact_gram:
            # Knocked-out points can be left out only if the Gram matrix leaves them out too.
            sample = sample.with_dead_points()
        return BasisMatrix(sample, self.basis, self.in_the_money, self.clip)


@dataclasses.dataclass(frozen=True)
class NormalEquations(Regressor):
    """Least squares, equation (2.12): the sample's Gram matrix and projections, in one pass."""

    basis: Basis
    in_the_money: bool
    residual_passes: int
    clip: bool = False
    # By date, a factor on the first feature once it is standardised.
    first_scales: Float[Array, " dates"] | None = None

    def prepare(self, sample: Sample, date: Index) -> Scalar | None:
        return pick(self.first_scales, date)

    def fit(
        self,
        prepared: Scalar | None,
        sample: Sample,
        targets: Targets,
        later: LaterFit | None = None,
    ) -> LinearFit:
        matrix = BasisMatrix(sample, self.basis, self.in_the_money, self.clip)
        whitening, share = matrix.whitening(), float(self.basis.payoff)
        if whitening is not None and prepared is not None:
            whitening = dataclasses.replace(
                whitening, matrix=whitening.matrix.at[:, 0].mul(prepared)
            )
        counts, sums, projections = matrix.gram(whitening, _less_payoff(sample, targets, share))
        inverse = InverseGram.of_sums(matrix, whitening, counts, sums)
        return inverse.fit(matrix, targets, projections, share, self.residual_passes)


def _less_payoff(sample: Sample, targets: Targets, share: float) -> Targets:
    """With the payoff in the span and an exact solve, fitting the time value alone changes only
    the rounding, and whatever is clipped or dropped then leans towards holding."""
    return targets - share * sample.points.amounts[0][:, None] if share else targets
