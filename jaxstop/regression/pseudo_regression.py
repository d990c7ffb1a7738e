"""The pseudo regression of Bayer, Redmann and Schoenmakers."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.process import Process
from ..core.simulation import simulation_of
from ..support.arrays import as_array
from ..support.checks import Condition, as_count, as_flag
from ..support.types import Count, Flag, Index, Numbers
from .bases.basis import Basis
from .designs.design import Design, FitSetup
from .designs.from_measure import FromMeasure
from .features.features import Features
from .measures import Gaussian, Measure, Simulated
from .regression import MOST_RESIDUAL_PASSES, Regression
from .solvers.basis_matrix import BasisMatrix
from .solvers.gram import InverseGram
from .solvers.linear import Projection
from .solvers.regressor import Regressor
from .solvers.standardization import Standardization

# How far float32 may leave a given Gram matrix from being one.
_GRAM_ROUNDING = 1e-5


class PseudoRegression(Regression):
    """Draw points from a measure, step on from them, and average basis times target.

    This is the estimator of Bayer, Redmann and Schoenmakers, "Dynamic programming for optimal
    stopping via pseudo-regression". A date costs paths * functions. The Gram matrix is the
    identity for `Hermite` in a `LogNormal` or `Normal` measure's coordinates. Otherwise it is
    `gram` if given, or found by quasi Monte Carlo, and factorised once.

    **Arguments:**

    - `measure`: where the points lie: `LogNormal`, `Normal`, or by default `Simulated()`.
    - `gram`: the Gram matrix of your own basis under the measure, if you know it.
    - `sample_gram`: beyond the paper, take the Gram matrix from the sample itself.
    - `residual_passes`: beyond the paper, project what the fit leaves this many more times.
    - `in_the_money`: beyond the paper, fit the points with a positive payoff apart.
    - `reuse`: whether one sample serves every date, where the process is homogeneous.
    - `clip`: beyond the paper, clip features to the fitted range, as `in_the_money` does.
    """

    measure: Measure
    gram: Float[Array, "..."] | None
    sample_gram: bool = eqx.field(static=True)
    residual_passes: int = eqx.field(static=True)
    in_the_money: bool = eqx.field(static=True)
    reuse: bool = eqx.field(static=True)
    clip: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        measure: Measure | None = None,
        *,
        gram: Numbers | None = None,
        sample_gram: bool = False,
        residual_passes: Count = 0,
        in_the_money: bool = False,
        reuse: bool = True,
        clip: bool = False,
    ) -> None:
        self.measure = Simulated() if measure is None else measure
        self.gram = None if gram is None else as_array("gram", gram, 2)
        if gram is not None and (sample_gram or in_the_money or clip):
            raise ValueError(
                "gram is for the whole measure: drop sample_gram and in_the_money, and clip."
            )
        self.sample_gram = as_flag("sample_gram", sample_gram)
        self.residual_passes = as_count("residual_passes", residual_passes, 0, MOST_RESIDUAL_PASSES)
        self.in_the_money = as_flag("in_the_money", in_the_money)
        self.reuse = as_flag("reuse", reuse)
        self.clip = as_flag("clip", clip)

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if self.gram is not None:
            if self.gram.ndim != 2 or len(self.gram) != self.gram.shape[1]:
                raise ValueError(f"gram must be a square matrix; got shape {self.gram.shape}.")
            yield Condition(
                "gram must be symmetric and positive semidefinite",
                lambda xp, g: (
                    xp.allclose(g, g.T, atol=_GRAM_ROUNDING * abs(g).max())
                    & (xp.linalg.eigvalsh(g)[0] >= -_GRAM_ROUNDING * xp.trace(g))
                ),
                (self.gram,),
            )

    def natural_features(self, positive: bool) -> Features:
        if isinstance(self.measure, Gaussian):
            return self.measure.coordinates
        return super().natural_features(positive)

    def pools_dates(self, process: Process) -> Flag:
        return self.reuse and super().pools_dates(process)

    @property
    def has_one_gram_matrix(self) -> bool:
        return not self.in_the_money

    def parts(self, setup: FitSetup, basis: Basis) -> tuple[Design, Regressor]:
        simulation_of(setup.process.market, "PseudoRegression chooses where paths start")
        design = FromMeasure(setup, self.measure)
        law = self._law_of_inputs(setup, basis)

        def exact_gram(matrix: BasisMatrix, date: Index) -> InverseGram:
            to_normals = law.standardization(date, setup.process.assets) if law else None
            if known := self.known_gram(matrix, to_normals):
                return known
            nodes = design.quadrature(date).with_dead_points()
            return InverseGram.of_sample(dataclasses.replace(matrix, sample=nodes))

        needs_sample = self.sample_gram or self.in_the_money or self.clip
        gram = exact_gram if self.gram is not None or (law and not needs_sample) else None
        return design, Projection(basis, self.in_the_money, self.residual_passes, gram, self.clip)

    def known_gram(
        self, matrix: BasisMatrix, to_normals: Standardization | None
    ) -> InverseGram | None:
        """The inverse, if it needs no sums. `to_normals` makes the inputs standard normals."""
        basis = matrix.basis
        if not basis.standardized or basis.payoff:
            to_normals = None
        if self.gram is None:
            return None if to_normals is None else InverseGram.identity(matrix, to_normals)
        if len(self.gram) != matrix.functions or (basis.standardized and to_normals is None):
            raise ValueError(
                f"gram must have a row for each of the {matrix.functions} functions of a "
                f"FunctionBasis; got shape {self.gram.shape} for a {type(basis).__name__}."
            )
        counts = jnp.full(1, float(matrix.sample.chunks.paths))
        return InverseGram.of_sums(matrix, to_normals, counts, counts * self.gram[None])

    def _law_of_inputs(self, setup: FitSetup, basis: Basis) -> Gaussian | None:
        """The measure, if it gives the whole law of what the basis reads."""
        measure, process = self.measure, setup.process
        if not isinstance(measure, Gaussian) or process.size > process.assets:
            return None
        reads_coordinates = type(setup.features) is type(measure.coordinates)
        return measure if reads_coordinates or not basis.standardized else None
