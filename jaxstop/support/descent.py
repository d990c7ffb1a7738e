"""Minimise a sum of squares whose terms are Monte Carlo estimates."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .arrays import matmul, with_array_leaves

# The default optimiser's longest step, in coordinates that map each domain onto the whole line.
_LONGEST_STEP = 1.0
# It gives up after this many steps without progress.
_PATIENCE = 5


class Trial(NamedTuple):
    """Weighted residuals at a point of the free coordinates."""

    point: Array
    residuals: Array
    stderr: Array
    jacobian: Array

    @property
    def loss(self) -> Array:
        return jnp.sum(self.residuals**2) / 2


def descend(
    attempt: Callable[[Array], Trial],
    loss: Callable[[Array], Array],
    point: Array,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tolerance: float,
    on_step: Callable[[], object],
) -> tuple[Trial, int]:
    chosen = optax.with_extra_args_support(_gauss_newton() if optimizer is None else optimizer)

    @jax.jit
    def update(trial: Trial, state: PyTree) -> tuple[Array, PyTree]:
        gradient = matmul(trial.residuals, trial.jacobian)
        extras = {"value": trial.loss, "grad": gradient, "value_fn": loss, "trial": trial}
        change, state = chosen.update(gradient, state, trial.point, **extras)
        return trial.point + change, state

    # Some optimisers start with weakly typed arrays, which would compile a second time.
    state = with_array_leaves(chosen.init(point))
    trial = best = attempt(point)
    steps = idle = 0
    while steps < max_steps and idle < _PATIENCE and not has_converged(best, tolerance):
        point, state = update(trial, state)
        trial, steps = attempt(point), steps + 1
        idle = 0 if optimizer is not None or trial.loss < 0.999 * best.loss else idle + 1
        best = trial if trial.loss < best.loss else best
        on_step()
    return best, steps


def has_converged(trial: Trial, tolerance: float) -> bool:
    """Whether what the parameters could still remove of the residuals is lost in the noise."""
    residuals, jacobian = np.asarray(trial.residuals, float), np.asarray(trial.jacobian, float)
    noise = max(tolerance * len(residuals) ** 0.5, float(np.linalg.norm(trial.stderr)))
    if np.linalg.norm(residuals) <= noise:
        return True
    removable = jacobian @ np.linalg.lstsq(jacobian, residuals, rcond=1e-4)[0]
    # The slopes are estimates too, so a small share of any residual always looks removable.
    is_stationary = np.linalg.norm(removable) <= max(noise, 0.02 * np.linalg.norm(residuals))
    return bool(is_stationary and np.linalg.norm(jacobian) > noise)


def _gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt steps, halved back towards the best point when they make things worse."""

    def start(point: PyTree) -> PyTree:
        return point, jnp.asarray(jnp.inf, point.dtype)

    def update(gradient: PyTree, state: PyTree, params: PyTree = None, **extras: PyTree) -> PyTree:
        trial, (best_point, best_loss) = extras["trial"], state
        curvature = matmul(trial.jacobian.T, trial.jacobian)
        damping = 1e-5 * jnp.diag(curvature) + 1e-12 * (1 + jnp.trace(curvature))
        step = -jnp.linalg.solve(curvature + jnp.diag(damping), gradient)
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        choose = functools.partial(jnp.where, trial.loss < best_loss)
        change = choose(step, (best_point - params) / 2)
        return change, (choose(params, best_point), choose(trial.loss, best_loss))

    return optax.GradientTransformationExtraArgs(start, update)
