"""The base class of all bases."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.tiles import sum_tiles
from ...support.maths import inner, matmul

MAX_FUNCTIONS = 5000

Inputs = Float[Array, "inputs *paths"]
# Each input as each region standardises it. Otherwise one row serves all regions.
RegionInputs = Sequence[Float[Array, "#regions *paths"]]


class Basis(eqx.Module):
    """The base class of bases, for annotations.

    A basis is a function of the features, and then of the payoff if that is a basis function too.
    """

    payoff: eqx.AbstractVar[bool]
    # Whether centring and scaling the inputs leaves the span as it is.
    standardized: ClassVar[bool]

    @abc.abstractmethod
    def count(self, features: int) -> int: ...

    @abc.abstractmethod
    def matrix(
        self, inputs: Inputs, weight: Array | float = 1.0
    ) -> Float[Array, "functions *paths"]:
        """The value of every function at every point, times the point's weight."""

    def project(self, inputs: Inputs, weights: Float[Array, "rows paths"]) -> Array:
        """For each row of weights, the sum over points of weight times each function."""
        width = self.count(len(inputs) - self.payoff)
        return sum_tiles(lambda x, rows: inner(rows, self.matrix(x)), width, inputs, weights)

    def evaluate(
        self, coefficients: Float[Array, "regions outputs functions"], inputs: RegionInputs
    ) -> Float[Array, "regions outputs *paths"]:
        return matmul(coefficients, self.matrix(jnp.stack(inputs)[:, 0]))

    def penalty(self, features: int) -> np.ndarray | None:
        """Any matrix that least squares adds to the sums of the functions' products."""
        return None

    def reads(self, features: int) -> int:
        """How many leading features any function depends on; at least one."""
        return features

    def inputs(self, features: Array, payoff: Array | None) -> Array:
        if payoff is None or not self.payoff:
            return features
        return jnp.concatenate([features, payoff[None]])

    def staged(self, count_features: Callable[[], int]) -> "Basis":
        """The basis with a user's function traced now."""
        return self

    def checked_count(self, features: int, paths: int) -> int:
        count = self.count(features)
        if count > MAX_FUNCTIONS:
            raise ValueError(
                f"basis has {count} functions of {features} features, past the limit of "
                f"{MAX_FUNCTIONS}. Lower the degree, or use fewer features, such as Largest."
            )
        if paths < count:
            raise ValueError(
                f"paths must be at least the {count} basis functions; got {paths}. Use more "
                "paths or a lower degree."
            )
        return count
