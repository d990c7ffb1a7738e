"""A local basis for one feature."""

import functools
import operator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend.fusion import in_memory
from ...support.maths import by_row, clip, matmul
from .basis import Basis, Inputs, RegionInputs

# A cubic spline has this many functions over each cell.
_ORDER = 4
# Cells lengthen from this many standard deviations out, where points grow scarce.
_BULK = 2.5
# With more outputs, a product with the whole matrix beats picking each one's coefficients.
_MOST_GATHERED_OUTPUTS = 2


class Spline(Basis):
    """Cubic B-splines, and by default the payoff.

    A reward may have a kink anywhere, and leave a narrow bend in the value. A polynomial spreads
    its error there over all prices, and so over boundaries that hang on thin margins.
    """

    cells: int = eqx.field(static=True)
    bulk: float = eqx.field(static=True)
    payoff: bool = eqx.field(static=True)

    standardized: ClassVar[bool] = True

    def __init__(self, cells: int, payoff: bool = True) -> None:
        self.cells, self.bulk, self.payoff = cells, _BULK, payoff

    @property
    def narrowest_cell(self) -> float:
        """In standard deviations."""
        return 2 * self.bulk / self.cells

    def count(self, features: int) -> int:
        if features != 1:
            raise ValueError(f"This basis is for one feature; got {features}. Use Hermite.")
        return self.cells + _ORDER - 1 + self.payoff

    def matrix(
        self, inputs: Inputs, weight: Array | float = 1.0
    ) -> Float[Array, "functions *paths"]:
        places = in_memory(self._places(inputs[0]))
        peaks = np.arange(-1, self.cells + 2, dtype=places.dtype)
        return jnp.concatenate(
            [_bump(places - by_row(peaks, inputs)) * weight, inputs[1:] * weight]
        )

    def evaluate(
        self, coefficients: Float[Array, "regions outputs functions"], inputs: RegionInputs
    ) -> Float[Array, "regions outputs *paths"]:
        if coefficients.shape[1] > _MOST_GATHERED_OUTPUTS:
            return jax.vmap(matmul, (0, 1))(coefficients, self.matrix(jnp.stack(inputs)))
        return jax.vmap(self._gathered)(coefficients, *inputs)

    def _gathered(self, coefficients: Array, feature: Array, *payoff: Array) -> Array:
        places = in_memory(self._places(feature))
        first = clip(lax.stop_gradient(places).astype(jnp.int32), 0, self.cells - 1)
        terms = (
            coefficients[:, k : k + self.cells]
            .at[:, first]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
            * _bump(places - (first + k - 1).astype(places.dtype))
            for k in range(_ORDER)
        )
        on_payoff = [by_row(coefficients[:, -1], own[None]) * own for own in payoff]
        return functools.reduce(operator.add, [*on_payoff, *terms])

    def _places(self, feature: Array) -> Array:
        """From 0 to the number of cells."""
        return self.cells / 2 * (1 + feature * lax.rsqrt(self.bulk**2 + feature**2))


def _bump(cells: Array) -> Array:
    """The B-spline, this far from its peak."""
    return jnp.maximum(2 - abs(cells), 0) ** 3 - 4 * jnp.maximum(1 - abs(cells), 0) ** 3
