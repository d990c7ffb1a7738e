"""A fitted function: the frame that standardises its inputs, and its coefficients."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..support.compilation import kernel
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

    def __call__(self, inputs: Array, inside: Array | None) -> Array:
        def own(values: Array) -> Array:
            return by_region(values, inside, inputs)

        def mix(rows: Array, matrix: Array) -> Array:
            if len(rows) > _UNROLLED_INPUTS:
                mixed = combine(matrix, rows, inside)
            else:
                mixed = sum(own(matrix[:, :, k]) * row for k, row in enumerate(rows))
            # Correlated inputs can each be in range while their combination is far out.
            return mixed if self.low is None else jnp.clip(mixed, -CLIP, CLIP)

        if self.low is not None and self.high is not None:
            inputs = jnp.clip(inputs, own(self.low), own(self.high))
        centred = inputs - own(self.centre)
        if self.transform.ndim == 2:
            return centred * own(self.transform)
        return kernel(mix, centred, self.transform)


class Surface(eqx.Module):
    """offset * payoff + coefficients . basis(frame(inputs)), for each mode.

    A policy stacks one surface a date.
    """

    frame: Frame
    coefficients: Float[Array, "..."]  # (regions, modes, functions)
    offset: Float[Array, "..."]
    rank: Int[Array, "..."]  # functions kept in the last region
    degenerate: Bool[Array, "..."]

    @staticmethod
    def zero(inputs: int, modes: int, functions: int) -> "Surface":
        """The stack for a contract with one date."""
        frame = Frame(jnp.zeros((1, 1, inputs)), jnp.zeros((1, 1, inputs)))
        coefficients = jnp.zeros((1, 1, modes, functions))
        return Surface(frame, coefficients, jnp.zeros(1), jnp.zeros(1, jnp.int32), jnp.zeros(1, bool))

    def __call__(self, basis: Basis, features: Array, payoff: Array | None) -> Array:
        inside = payoff > 0 if payoff is not None and len(self.coefficients) == 2 else None
        inputs = self.frame(basis.inputs(features, payoff), inside)
        fitted = basis.evaluate(self.coefficients, inputs, inside)
        return fitted if payoff is None else fitted + self.offset * payoff
