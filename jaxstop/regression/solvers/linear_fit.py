"""A function that is linear in a basis."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from ...backend.fusion import derivative_in_memory, unfused
from ..bases.basis import Basis, RegionInputs
from .regressor import Points
from .standardization import Standardization


class LinearFit(eqx.Module):
    """The paper's c = sum of beta psi, equation (3.4), for each mode; plus a share of the payoff.

    With `in_the_money` there are two regions, each with its own fit: out of the money, then in it.
    """

    standardization: Standardization | None  # a user's own basis sees the features unchanged
    coefficients: Float[Array, "... regions modes functions"]
    payoff_share: Float[Array, "..."]
    # Whether too few points, or none apart, lowered the rank in the last region.
    degenerate: Bool[Array, "..."]
    in_the_money: bool = eqx.field(static=True)

    def __call__(self, basis: Basis, points: Points) -> Float[Array, "modes *paths"]:
        def in_every_region(fit: LinearFit, points: Points) -> Array:
            inputs = basis_inputs(basis, fit.standardization, points, is_hot=True)
            return basis.evaluate(fit.coefficients, inputs)

        points = jax.tree.map(derivative_in_memory, Points(points.features, points.amounts[:1]))
        # Evaluating both regions costs no more than choosing each coefficient, and compiles sooner.
        fitted = in_own_region(unfused(in_every_region, self, points), points, self.in_the_money)
        return fitted if points.payoff is None else fitted + self.payoff_share * points.payoff

    def has_seen(self, basis: Basis, points: Points) -> Bool[Array, "*paths"]:
        """Whether each point lies among those that were fitted, as far as their spread tells."""
        if self.standardization is None:
            return jnp.ones(points.features.shape[1:], bool)
        is_near = self.standardization.is_near(basis.inputs(points.features, points.payoff))
        return in_own_region(is_near, points, self.in_the_money)


def basis_inputs(
    basis: Basis, standardization: Standardization | None, points: Points, is_hot: bool = False
) -> RegionInputs:
    inputs = basis.inputs(points.features, points.payoff)
    return (
        jnp.unstack(inputs[:, None]) if standardization is None else standardization(inputs, is_hot)
    )


def in_own_region(
    values: Shaped[Array, "regions ..."], points: Points, in_the_money: bool
) -> Array:
    return jnp.where(points.amounts[0] > 0, values[-1], values[0]) if in_the_money else values[0]


def region_masks(points: Points, usable: Bool[Array, " paths"], in_the_money: bool) -> Array:
    """For each region, 1 on the points that belong to it."""
    masks = usable[None]
    if in_the_money:
        masks &= (points.amounts[0] > 0) == jnp.array([[False], [True]])
    return masks.astype(points.features.dtype)
