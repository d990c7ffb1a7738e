"""A user's own way to fit, which sees plain arrays with a row a path."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.paths_last import on_paths
from ..support.either_mode import stage_differentiable
from ..support.staging import example
from .bases import Basis
from .basis_matrix import Targets
from .regressor import LaterFit, Points, Regressor, Sample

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
