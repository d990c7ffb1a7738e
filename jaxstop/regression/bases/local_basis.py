"""A basis that is local in one feature, and polynomial in any others."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from ...backend.rows import row_sum
from ...support.maths import matmul
from .basis import Basis, Inputs, RegionInputs
from .hermite import Hermite
from .spline import Spline

# A step between neighbouring coefficients costs this much. A point's own weight is up to 16.
_STIFFNESS = 0.5


class LocalBasis(Basis):
    """A fine spline of the first feature, and a coarse one times polynomials of the others.

    It suits a price alone, or beside a variance or some rates, which only shift an option's value.
    """

    fine: Spline
    coarse: Spline
    polynomials: Hermite  # all but their constant, which the fine spline stands for

    payoff: bool = eqx.field(static=True, default=False, kw_only=True)

    standardized: ClassVar[bool] = True

    def count(self, features: int) -> int:
        return sum(self._blocks(features))

    def matrix(
        self, inputs: Inputs, weight: Array | float = 1.0
    ) -> Float[Array, "functions *paths"]:
        fine = self.fine.matrix(inputs[:1], weight)
        if len(inputs) == 1:
            return fine
        others = self.polynomials.matrix(inputs[1:])[1:]
        return jnp.concatenate([fine, *(others[:, None] * self.coarse.matrix(inputs[:1], weight))])

    def evaluate(
        self, coefficients: Float[Array, "regions outputs functions"], inputs: RegionInputs
    ) -> Float[Array, "regions outputs *paths"]:
        """It has one region."""
        on_fine, on_products = jnp.split(coefficients, [self.fine.count(1)], -1)
        fine = self.fine.evaluate(on_fine, inputs[:1])
        if len(inputs) == 1:
            return fine
        others = self.polynomials.matrix(jnp.concatenate(inputs[1:]))[1:]
        by_polynomial = on_products.reshape(-1, len(others), self.coarse.count(1)).swapaxes(0, 1)
        factors = matmul(by_polynomial, self.coarse.matrix(inputs[0]))
        return fine + row_sum(factors * others[:, None])[None]

    def penalty(self, features: int) -> np.ndarray:
        """It ties a cell with few points to its neighbours, so that no fit swings wildly there."""
        steps = block_diag(*(np.diff(np.eye(size), axis=0) for size in self._blocks(features)))
        return _STIFFNESS * steps.T @ steps

    def _blocks(self, features: int) -> list[int]:
        """How many functions each spline has."""
        products = self.polynomials.count(features - 1) - 1 if features > 1 else 0
        return [self.fine.count(1)] + [self.coarse.count(1)] * products
