"""The functions of the features on which continuation values are projected."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend import polynomials, projection
from ..backend.tiles import sum_tiles
from ..support.arrays import Count, Numbers, each_path, inner, matmul
from ..support.checks import as_count, as_flag
from ..support.either_mode import stage_differentiable
from ..support.staging import example
from ..support.user_code import as_function

MAX_DEGREE = 20
MAX_FUNCTIONS = 5000

Inputs = Float[Array, "inputs *paths"]
# Each input as each region standardises it. Otherwise one row serves all regions.
RegionInputs = Sequence[Float[Array, "#regions *paths"]]


class Basis(eqx.Module):
    """Its inputs are the features, and then the payoff if that is a basis function too."""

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


class FunctionBasis(Basis):
    """Your own basis. Its features are not centred or scaled, and by default they are the state.

    **Arguments:**

    - `function`: from one path's features to a vector of basis functions. Include a constant.
    - `payoff`: whether the payoff is one more function, the last.
    """

    function: Callable[..., Array]
    payoff: bool = eqx.field(static=True)

    standardized: ClassVar[bool] = False

    def __init__(self, function: Callable[[Array], Numbers], *, payoff: bool = False) -> None:
        self.function = as_function("basis", function, "features")
        self.payoff = as_flag("payoff", payoff)

    def count(self, features: int) -> int:
        shape = jax.eval_shape(lambda x: jnp.asarray(self.function(x)), jnp.ones(features)).shape
        if len(shape) != 1:
            raise ValueError(f"basis must return a vector for one path; got shape {shape}.")
        return shape[0] + self.payoff

    def matrix(
        self, inputs: Inputs, weight: Array | float = 1.0
    ) -> Float[Array, "functions *paths"]:
        split = len(inputs) - self.payoff
        return jnp.concatenate([each_path(self.function, inputs[:split]), inputs[split:]]) * weight

    def staged(self, count_features: Callable[[], int]) -> Basis:
        point = example(count_features())
        function = stage_differentiable(lambda x: jnp.asarray(self.function(x)), point)
        return FunctionBasis(function, payoff=self.payoff)


BasisLike: TypeAlias = Basis | Callable[[Array], Numbers]


def as_basis(basis: BasisLike) -> Basis:
    return basis if isinstance(basis, Basis) else FunctionBasis(basis)
