"""A function that is linear in a basis."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .bases import Basis
from .regressor import Points
from .standardization import Inputs, Inside, Standardization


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
        inside = region_of(points, self.in_the_money)
        inputs = basis_inputs(basis, self.standardization, points, inside, fuses=True)
        fitted = basis.evaluate(self.coefficients, inputs, inside)
        return fitted if points.payoff is None else fitted + self.payoff_share * points.payoff


def region_of(points: Points, in_the_money: bool) -> Inside:
    """True in the money, or None if one fit serves all points."""
    return points.amounts[0] > 0 if in_the_money else None


def basis_inputs(
    basis: Basis,
    standardization: Standardization | None,
    points: Points,
    inside: Inside,
    fuses: bool = False,
) -> Inputs:
    inputs = basis.inputs(points.features, points.payoff)
    return inputs if standardization is None else standardization(inputs, inside, fuses)
