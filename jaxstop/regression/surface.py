"""A fitted function: the frame that standardises its inputs, and its coefficients."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..support.arrays import clip
from ..support.kernels import kernel
from .bases import Basis
from .polynomials import by_region, combine

# Inputs are clipped this many deviations from their mean, so that no far point rules the fit.
CLIP = 5.0
_UNROLLED_INPUTS = 10


class Frame(eqx.Module):
    """Clips, centres and scales inputs, in each region: out of the money, then in it.

    `transform` is a scale for each input or a lower triangular matrix. Without limits, nothing
    is clipped.
    """

    centre: Float[Array, "..."]
    transform: Float[Array, "..."]
    low: Float[Array, "..."] | None = None
    high: Float[Array, "..."] | None = None

    def inputs(
        self, basis: Basis, features: Array, payoff: Array | None, inside: Array | None
    ) -> Array:
        """What the basis is evaluated on. A user's own functions see the features unchanged."""
        inputs = basis.inputs(features, payoff)
        return self._standardize(inputs, inside) if basis.standardized else inputs

    def _standardize(self, inputs: Array, inside: Array | None) -> Array:
        def own(values: Array) -> Array:
            return by_region(values, inside, inputs)

        def mix(rows: Array, matrix: Array) -> Array:
            if len(rows) > _UNROLLED_INPUTS:
                return combine(matrix, rows, inside)
            columns = jnp.unstack(rows)
            mixed = [
                sum(own(matrix[:, i, k, None])[0] * columns[k] for k in range(i + 1))
                for i in range(len(rows))
            ]
            return jnp.stack(mixed)

        if self.low is not None and self.high is not None:
            inputs = clip(inputs, own(self.low), own(self.high))
        centred = inputs - own(self.centre)
        if self.transform.ndim == 2:
            return centred * own(self.transform)
        mixed = kernel(mix, centred, self.transform)
        # Correlated inputs can each be in range while their combination is far out.
        return mixed if self.low is None else clip(mixed, -CLIP, CLIP)


class Surface(eqx.Module):
    """offset * payoff + coefficients . basis(frame(inputs)), for each mode.

    A policy stacks one surface a date.
    """

    frame: Frame
    coefficients: Float[Array, "..."]  # (regions, modes, functions)
    offset: Float[Array, "..."]
    correction: Float[Array, "..."]  # for each mode, added to holding in the money
    rank: Int[Array, "..."]  # functions kept in the last region
    degenerate: Bool[Array, "..."]

    @staticmethod
    def zeros(frame: Frame, dates: int, modes: int, functions: int) -> "Surface":
        coefficients = jnp.zeros((len(frame.centre), modes, functions))
        one = Surface(
            frame, coefficients, jnp.zeros(()), jnp.zeros(modes), jnp.int32(0), jnp.array(False)
        )
        return jax.tree.map(lambda x: jnp.zeros((dates, *x.shape), x.dtype), one)

    def __call__(self, basis: Basis, features: Array, payoff: Array | None) -> Array:
        inside = payoff > 0 if payoff is not None and len(self.coefficients) == 2 else None
        inputs = self.frame.inputs(basis, features, payoff, inside)
        fitted = basis.evaluate(self.coefficients, inputs, inside)
        return fitted if payoff is None else fitted + self.offset * payoff
