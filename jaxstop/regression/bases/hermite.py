"""Hermite polynomials."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ...backend import polynomials, projection
from ...support.checks import as_count, as_flag
from ...support.types import Count
from .basis import Basis, Inputs, RegionInputs

MAX_DEGREE = 20


class Hermite(Basis):
    """Products of Hermite polynomials up to a total degree, orthonormal under a standard normal.

    **Arguments:**

    - `degree`: the highest total degree, at most 20.
    - `payoff`: whether the payoff is one more function.
    - `costs`: how many times a power of each feature counts towards the degree, the last cost
      holding for all further features. They must not fall: put the features that matter most first.

    >>> Hermite(degree=4).count(features=5)
    126
    """

    degree: int = eqx.field(static=True)
    payoff: bool = eqx.field(static=True)
    costs: tuple[int, ...] | None = eqx.field(static=True)

    standardized: ClassVar[bool] = True

    def __init__(
        self, *, degree: Count, payoff: bool = False, costs: Sequence[Count] | None = None
    ) -> None:
        self.degree = as_count("degree", degree, 0, MAX_DEGREE)
        self.payoff = as_flag("payoff", payoff)
        self.costs = None if costs is None else tuple(as_count("costs", cost) for cost in costs)
        if self.costs is not None and (not self.costs or list(self.costs) != sorted(self.costs)):
            raise ValueError(f"costs must not fall from one feature to the next; got {costs!r}.")

    def count(self, features: int) -> int:
        return polynomials.count_terms(self._costs(features), self.degree) + self.payoff

    def matrix(
        self, inputs: Inputs, weight: Array | float = 1.0
    ) -> Float[Array, "functions *paths"]:
        return polynomials.matrix(self._terms(len(inputs)), inputs, weight)

    def project(self, inputs: Inputs, weights: Float[Array, "rows paths"]) -> Array:
        return projection.project(self._terms(len(inputs)), inputs, weights)

    def evaluate(
        self, coefficients: Float[Array, "regions outputs functions"], inputs: RegionInputs
    ) -> Float[Array, "regions outputs *paths"]:
        return polynomials.evaluate(self._terms(len(inputs)), coefficients, inputs)

    def reads(self, features: int) -> int:
        return max(sum(cost <= self.degree for cost in self._costs(features)), 1)

    def exponents(self, inputs: int) -> Int[np.ndarray, "functions inputs"]:
        """For each function, the degree of its polynomial in each input."""
        terms = map(dict, self._terms(inputs))
        return np.array([[term.get(k, 0) for k in range(inputs)] for term in terms], np.int8)

    def _costs(self, features: int) -> tuple[int, ...]:
        costs = self.costs or (1,)
        return (costs + costs[-1:] * features)[:features]

    def _terms(self, inputs: int) -> polynomials.Terms:
        terms = polynomials.list_terms(self._costs(inputs - self.payoff), self.degree)
        return (terms[0], ((inputs - 1, 1),), *terms[1:]) if self.payoff else terms
