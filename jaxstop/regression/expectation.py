"""One regression on its own, apart from any option."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..sampling.chunks import Placement
from ..support.arrays import Numbers, as_array
from ..support.checks import enforce, require_type, within
from ..support.compilation import compiled
from .bases import Basis, as_basis
from .features import Features, RawPrices
from .least_squares import LeastSquares
from .measures import Gaussian
from .projector import least_squares
from .pseudo import PseudoRegression
from .regression import Regression
from .sample import Points, Sample
from .surface import Surface


class FittedFunction(eqx.Module):
    """Call it on points of shape (..., dimensions), or of any shape in one dimension."""

    basis: Basis
    features: Features
    surface: Surface

    @property
    def coefficients(self) -> Float[Array, "..."]:
        return self.surface.coefficients[..., 0, 0, :]

    def __call__(self, x: Numbers) -> Array:
        rows, shape = as_rows("x", x, self.surface.frame.centre.shape[-1])
        features = self.features.of_prices(jnp.zeros(()), rows)
        return self.surface(self.basis, features, None)[0].reshape(shape)


def as_rows(name: str, points: Numbers, size: int) -> tuple[Array, tuple[int, ...]]:
    """From points on the last axis to one row a coordinate, and the shape of the batch."""
    points = as_array(name, points, 32)
    if size == 1 and (points.ndim < 2 or points.shape[-1] != 1):
        points = points[..., None]
    if points.shape[-1:] != (size,):
        raise ValueError(
            f"{name} must have a last axis of length {size}; got shape {points.shape}."
        )
    return points.reshape(-1, size).T, points.shape[:-1]


def conditional_expectation(
    x: Numbers, y: Numbers, *, basis: Any, regression: Any = None
) -> FittedFunction:
    """Estimate the function E[Y | X = x] from pairs: `x` is (paths,) or (paths, dimensions).

    The default is least squares. With `PseudoRegression(measure)`, `x` must be drawn from that
    measure, as `measure.sample` does. A Gram matrix that is neither the identity nor given
    comes from the sample.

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
    require_type("regression", regression, Regression, "LeastSquares or PseudoRegression")
    if x.shape[:1] != y.shape or not y.ndim:
        raise ValueError(f"x and y must have one row a path; got shapes {x.shape} and {y.shape}.")
    if basis.payoff or regression.in_the_money:
        raise ValueError("There is no payoff here: drop payoff=True and in_the_money=True.")
    enforce([within("x", x), within("y", y)])
    return _fit(x[:, None] if x.ndim == 1 else x, y, basis, regression)


@compiled
def _fit(x: Array, y: Array, basis: Basis, regression: Any) -> FittedFunction:
    paths, dimensions = x.shape
    basis.checked_count(dimensions, paths)
    features = regression.natural_features(False) if basis.standardized else RawPrices()
    chunks = Placement().chunks(paths, 2 * dimensions)

    def chunked(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, 0), (0, chunks.count * chunks.size - paths)), mode="edge")
        return padded.reshape(len(rows), chunks.count, -1).swapaxes(0, 1)

    points = Points(chunked(features.of_prices(jnp.zeros(()), x.T)))
    sample, targets = Sample(chunks, points, basis, 1), chunked(y[None])
    if isinstance(regression, PseudoRegression) and not regression.sample_gram:
        measure = regression.measure
        frame = measure.frame(0, 1, dimensions) if isinstance(measure, Gaussian) else None
        if projector := regression.known_projector(sample, frame):
            return FittedFunction(
                basis, features, regression.project(projector, sample, targets, 0.0)
            )
    return FittedFunction(
        basis, features, least_squares(sample, targets, regression.residual_passes)
    )
