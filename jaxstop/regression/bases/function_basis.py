"""A basis that a user writes as a function."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...backend.either_mode import stage_differentiable
from ...backend.staging import example
from ...backend.user_code import as_function
from ...support.arrays import each_path
from ...support.checks import as_flag
from ...support.types import Numbers
from .basis import Basis, Inputs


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
