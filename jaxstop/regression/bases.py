"""The functions of the features on which continuation values are projected."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..sampling.chunks import SMALLEST_CHUNK, power_of_two_below
from ..sampling.tiles import sum_tiles
from ..support.arrays import each_path, inner
from ..support.checks import as_count, as_flag
from ..support.user_code import as_function
from . import moments, polynomials

MAX_DEGREE = 20
MAX_FUNCTIONS = 5000
# Numbers in a tile of the basis that stays in one core's cache.
_TILE = 2**16

Inputs = Float[Array, "inputs *paths"]


class Basis(eqx.Module):
    """Its inputs are the features, and then the payoff if that is a basis function too."""

    payoff: eqx.AbstractVar[bool]
    # Whether centring and scaling the inputs leaves the span as it is.
    standardized: ClassVar[bool]

    @abc.abstractmethod
    def count(self, features: int) -> int: ...

    @abc.abstractmethod
    def design(
        self, inputs: Inputs, weight: Array | float = 1.0
    ) -> Float[Array, "functions *paths"]:
        """The value of every function at every point, times the point's weight."""

    def project(self, inputs: Inputs, weights: Float[Array, "rows paths"]) -> Array:
        """For each row of weights, the sum over points of weight times each function."""
        size = max(
            SMALLEST_CHUNK, power_of_two_below(_TILE / self.count(len(inputs) - self.payoff))
        )
        return sum_tiles(
            lambda points, rows: inner(rows, self.design(points)), size, inputs, weights
        )

    def evaluate(
        self, coefficients: Array, inputs: Inputs, inside: Bool[Array, "*paths"] | None
    ) -> Float[Array, "outputs *paths"]:
        return polynomials.combine(coefficients, self.design(inputs), inside)

    def inputs(self, features: Array, payoff: Array | None) -> Array:
        if payoff is None or not self.payoff:
            return features
        return jnp.concatenate([features, payoff[None]])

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

    `payoff=True` adds the payoff as one more function. `costs` lets a power of each feature
    count that many times towards the degree, the last cost holding for all further features;
    put the features that matter most first.

    >>> Hermite(degree=4).count(features=5)
    126
    """

    degree: int = eqx.field(static=True)
    payoff: bool = eqx.field(static=True)
    costs: tuple[int, ...] | None = eqx.field(static=True)

    standardized: ClassVar[bool] = True

    def __init__(self, *, degree: Any, payoff: bool = False, costs: Any = None) -> None:
        self.degree = as_count("degree", degree, 0, MAX_DEGREE)
        self.payoff = as_flag("payoff", payoff)
        self.costs = None if costs is None else tuple(as_count("costs", cost) for cost in costs)
        if self.costs is not None and (not self.costs or list(self.costs) != sorted(self.costs)):
            raise ValueError(f"costs must not fall from one feature to the next; got {costs!r}.")

    def count(self, features: int) -> int:
        return polynomials.count_terms(self._costs(features), self.degree) + self.payoff

    def design(
        self, inputs: Inputs, weight: Array | float = 1.0
    ) -> Float[Array, "functions *paths"]:
        return polynomials.design(self._terms(len(inputs)), inputs, weight)

    def project(self, inputs: Inputs, weights: Float[Array, "rows paths"]) -> Array:
        terms = self._terms(len(inputs))
        if len(weights) == 1 and moments.suits(terms):
            project = partial(moments.project, terms)
            return sum_tiles(project, moments.TILE, inputs, weights[0])[None]
        return super().project(inputs, weights)

    def evaluate(
        self, coefficients: Array, inputs: Inputs, inside: Bool[Array, "*paths"] | None
    ) -> Float[Array, "outputs *paths"]:
        return polynomials.evaluate(self._terms(len(inputs)), coefficients, inputs, inside)

    def _costs(self, features: int) -> tuple[int, ...]:
        costs = self.costs or (1,)
        return (costs + costs[-1:] * features)[:features]

    def _terms(self, inputs: int) -> polynomials.Terms:
        terms = polynomials.list_terms(self._costs(inputs - self.payoff), self.degree)
        return (terms[0], ((inputs - 1, 1),), *terms[1:]) if self.payoff else terms


class FunctionBasis(Basis):
    """Your own basis: a function from one path's features to a vector.

    The features are not centred or scaled for it, and by default they are the state itself.
    Include a constant. `payoff=True` adds the payoff as the last function.
    """

    function: Callable[..., Any]
    payoff: bool = eqx.field(static=True)

    standardized: ClassVar[bool] = False

    def __init__(self, function: Any, *, payoff: bool = False) -> None:
        self.function = as_function("basis", function, "features")
        self.payoff = as_flag("payoff", payoff)

    def count(self, features: int) -> int:
        shape = jax.eval_shape(lambda x: jnp.asarray(self.function(x)), jnp.ones(features)).shape
        if len(shape) != 1:
            raise ValueError(f"basis must return a vector for one path; got shape {shape}.")
        return shape[0] + self.payoff

    def design(
        self, inputs: Inputs, weight: Array | float = 1.0
    ) -> Float[Array, "functions *paths"]:
        split = len(inputs) - self.payoff
        return jnp.concatenate([each_path(self.function, inputs[:split]), inputs[split:]]) * weight


def as_basis(basis: Any) -> Basis:
    return basis if isinstance(basis, Basis) else FunctionBasis(basis)
