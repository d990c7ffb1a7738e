"""One regression on its own, apart from any option."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.chunks import Placement
from ..backend.compilation import compiled
from ..regression.bases.basis import Basis
from ..regression.bases.function_basis import BasisLike, as_basis
from ..regression.features.features import Features, RawPrices
from ..regression.least_squares import LeastSquares
from ..regression.measures import Gaussian
from ..regression.pseudo_regression import PseudoRegression
from ..regression.solvers.basis_matrix import BasisMatrix
from ..regression.solvers.linear import NormalEquations, Projection
from ..regression.solvers.linear_fit import LinearFit
from ..regression.solvers.regressor import Points, Sample
from ..support.arrays import as_array, as_rows
from ..support.checks import enforce, require_type, within
from ..support.settings import with_usual_promotion
from ..support.types import Numbers

LinearRegression: TypeAlias = LeastSquares | PseudoRegression


class FittedFunction(eqx.Module):
    """Call it on points of shape (..., dimensions), or of any shape in one dimension."""

    basis: Basis
    features: Features
    fit: LinearFit
    dimensions: int = eqx.field(static=True)

    @property
    def coefficients(self) -> Float[Array, "..."]:
        return self.fit.coefficients[..., 0, 0, :]

    @with_usual_promotion
    def __call__(self, x: Numbers) -> Float[Array, "..."]:
        rows, shape = as_rows("x", x, self.dimensions)
        points = Points(self.features.of_prices(jnp.zeros(()), rows))
        return self.fit(self.basis, points)[0].reshape(shape)


@with_usual_promotion
def conditional_expectation(
    x: Numbers,
    y: Numbers,
    *,
    basis: BasisLike,
    regression: LeastSquares | PseudoRegression | None = None,
) -> FittedFunction:
    """Estimate the function E[Y | X = x] from pairs.

    **Arguments:**

    - `x`: the points, of shape (paths,) or (paths, dimensions).
    - `y`: a value at each point.
    - `basis`: `Hermite`, a `FunctionBasis`, or a function from one point to a vector.
    - `regression`: by default least squares. With `PseudoRegression(measure)`, `x` must be drawn
      from that measure, as `measure.sample` does. A Gram matrix that is neither the identity nor
      given comes from the sample.

    **Returns:** the fitted function of `x`, which has its `coefficients`.

    >>> import jax, jaxstop as js
    >>> measure = js.Normal(mean=0.0, std=1.0)
    >>> x = measure.sample(jax.random.key(0), paths=100_000)
    >>> fitted = js.conditional_expectation(
    ...     x, x[:, 0] ** 2, basis=js.Hermite(degree=2), regression=js.PseudoRegression(measure)
    ... )
    >>> round(float(fitted(1.0)), 1)
    1.0
    """
    x, y, basis = as_array("x", x, 2), as_array("y", y, 1), as_basis(basis)
    regression = LeastSquares() if regression is None else regression
    require_type("regression", regression, LinearRegression, "LeastSquares or PseudoRegression")
    if x.shape[:1] != y.shape or not y.ndim:
        raise ValueError(f"x and y must have one row a path; got shapes {x.shape} and {y.shape}.")
    if basis.payoff or regression.in_the_money:
        raise ValueError("There is no payoff here: drop payoff=True and in_the_money=True.")
    enforce([within("x", x), within("y", y)])
    x = x[:, None] if x.ndim == 1 else x
    features = regression.natural_features(False) if basis.standardized else RawPrices()
    fit = _fit(x, y, features, basis.staged(lambda: x.shape[1]), regression)
    return FittedFunction(basis, features, fit, x.shape[1])


@compiled
def _fit(
    x: Array, y: Array, features: Features, basis: Basis, regression: LinearRegression
) -> LinearFit:
    paths, dimensions = x.shape
    basis.checked_count(dimensions, paths)
    chunks = Placement().stored(paths, 2 * dimensions)

    def chunked(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, 0), (0, chunks.count * chunks.size - paths)), mode="edge")
        return padded.reshape(len(rows), chunks.count, -1).swapaxes(0, 1)

    sample = Sample(Points(chunked(features.of_prices(jnp.zeros(()), x.T))), chunks)
    targets, passes = chunked(y[None]), regression.residual_passes
    if isinstance(regression, PseudoRegression) and not (regression.sample_gram or regression.clip):
        measure = regression.measure.sized_for(1, 1, dimensions)
        to_normals = None
        if isinstance(measure, Gaussian):
            to_normals = measure.standardization(0, dimensions)
        if gram := regression.known_gram(BasisMatrix(sample, basis, False), to_normals):
            return Projection(basis, False, passes, lambda *_: gram).fit(gram, sample, targets)
    return NormalEquations(basis, False, passes, regression.clip).fit(None, sample, targets)
