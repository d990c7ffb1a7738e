"""A user's own regression, which sees plain arrays with a row for each path."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.either_mode import stage_differentiable
from ..backend.interpreter import on_paths
from ..backend.staging import example
from ..support.checks import make_arrays
from .bases.basis import Basis
from .bases.hermite import Hermite
from .designs.design import Design, FitSetup
from .regression import Regression
from .solvers.basis_matrix import Targets
from .solvers.regressor import LaterFit, Points, Regressor, Sample

PointFunction = Callable[[Array], Array]


class CustomFit(eqx.Module):
    function: PointFunction

    def __call__(self, basis: Basis, points: Points) -> Float[Array, "modes *paths"]:
        return on_paths(self.function, (), points.inputs).reshape(-1, *points.features.shape[1:])


@dataclasses.dataclass(frozen=True)
class CustomRegressor(Regressor):
    own_fit: Callable[..., PointFunction]
    own_refit: Callable[..., PointFunction] | None

    @property
    def starts_warm(self) -> bool:
        return self.own_refit is not None

    def fit(
        self, prepared: None, sample: Sample, targets: Targets, later: LaterFit | None = None
    ) -> CustomFit:
        points, usable, targets = sample.whole(targets)
        data = points.inputs.T, targets.T, usable.astype(targets.dtype)
        if later is not None:
            assert isinstance(later.fit, CustomFit) and self.own_refit is not None
            start, refit = later.fit.function, self.own_refit
            branches = lambda: refit(start, *data), lambda: self.own_fit(*data)
            return CustomFit(jax.lax.cond(later.exists, *branches))

        function = self.own_fit(*data)
        if not callable(function):
            raise ValueError(f"fit must return a function of one point; got {function!r}.")
        # Staging turns what a closure holds into arrays, which a policy can keep for each date.
        staged = stage_differentiable(lambda x: jnp.ravel(function(x)), example(len(points.inputs)))
        if staged.result.shape != targets.shape[:1]:
            raise ValueError(
                f"What fit returns must give a value for each of the {len(targets)} modes at one "
                f"point; got {staged.result.size}."
            )
        if self.starts_warm and not all(map(eqx.is_array, jax.tree.leaves(function))):
            raise ValueError(
                "With a refit, fit must return a pytree whose leaves are all arrays, such as an "
                f"Equinox module with its other fields static; got {function!r}."
            )
        return CustomFit(function if self.starts_warm else staged)


class CustomRegression(Regression):
    """Subclass this, with a `fit`, to regress in your own way. It needs no basis.

    Its points lie along the model's paths, unless it has a field `measure` that holds one.
    """

    default_basis = Hermite(degree=0, payoff=True)

    def __check_init__(self) -> None:
        make_arrays(self)

    @abc.abstractmethod
    def fit(
        self,
        x: Float[Array, "paths inputs"],
        y: Float[Array, "paths modes"],
        weights: Float[Array, " paths"],
    ) -> PointFunction:
        """Estimate E[y | x] on one date. It runs under `jit`.

        **Arguments:**

        - `x`: for each point, the method's features and then the payoff.
        - `y`: what going on is worth there in each mode, with noise. Plain stopping has one mode.
        - `weights`: 1 for a point that counts, and 0 where a barrier has ended the contract.

        **Returns:** a function from one row of `x` to one row of `y`. It may be a closure.
        """

    def refit(
        self,
        later: PointFunction,
        x: Float[Array, "paths inputs"],
        y: Float[Array, "paths modes"],
        weights: Float[Array, " paths"],
    ) -> PointFunction:
        """`fit`, on every date but the first to be fitted. Override it to start warm.

        Both must then return a pytree of arrays, such as an Equinox module, and not a closure.

        **Arguments:**

        - `later`: what was fitted on the date after.
        - `x`, `y`, `weights`: as for `fit`.

        **Returns:** a function like `later`, with arrays of the same shapes.
        """
        return self.fit(x, y, weights)

    def parts(self, setup: FitSetup, basis: Basis) -> tuple[Design, Regressor]:
        is_warm = type(self).refit is not CustomRegression.refit
        return self._design(setup), CustomRegressor(self.fit, self.refit if is_warm else None)
