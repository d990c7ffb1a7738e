"""Minimise a sum of squares whose terms are Monte Carlo estimates.

The search runs on the host. A solver under `jit` would compile every price into one program,
which takes longer than the search does.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .arrays import matmul, to_device, with_array_leaves

# The default search gives up after this many steps that each keep this share of the loss.
_PATIENCE, _NO_PROGRESS = 5, 0.999
# Where a coordinate has no slope, it is tried this far either way. Each maps its domain onto the
# whole line, so 1 is a factor of e in a volatility.
_LEAPS = (1.0, 2.0, 3.0, 4.0, 6.0, 8.0)
# The slopes are estimates too, so this share of any residual always looks removable.
_SLOPE_NOISE = 0.02


class NoPrice(ValueError):
    """The model cannot be priced at a point."""


class Trial(NamedTuple):
    """Weighted residuals at a point of the free coordinates."""

    point: Array
    residuals: Array
    stderr: Array
    jacobian: Array

    @property
    def loss(self) -> float:
        return float(np.sum(np.asarray(self.residuals, float) ** 2) / 2)

    def noise(self, tolerance: float) -> float:
        return max(tolerance * len(self.residuals) ** 0.5, float(np.linalg.norm(self.stderr)))

    def flat_coordinates(self, tolerance: float) -> np.ndarray:
        """Those along which the slope gives no guidance."""
        least = max(self.noise(tolerance), _SLOPE_NOISE * (2 * self.loss) ** 0.5)
        return np.flatnonzero(np.linalg.norm(self.jacobian, axis=0) <= least)

    def fits(self, tolerance: float) -> bool:
        return bool(np.linalg.norm(self.residuals) <= self.noise(tolerance))

    def has_converged(self, tolerance: float) -> bool:
        """Whether what the parameters could still remove of the residuals is lost in the noise."""
        residuals, jacobian = np.asarray(self.residuals, float), np.asarray(self.jacobian, float)
        removable = jacobian @ np.linalg.lstsq(jacobian, residuals, rcond=1e-4)[0]
        least = max(self.noise(tolerance), _SLOPE_NOISE * np.linalg.norm(residuals))
        is_stationary = np.linalg.norm(removable) <= least
        has_slope = np.linalg.norm(jacobian) > self.noise(tolerance)
        return self.fits(tolerance) or bool(is_stationary and has_slope)


class _Stop(Exception):
    """Leaves SciPy's loop, whose own tests know nothing of the noise."""


@dataclasses.dataclass
class Search:
    """The best trial so far, and the steps that it took."""

    attempt: Callable[[Array], Trial]
    best: Trial
    max_steps: int
    tolerance: float
    on_step: Callable[[], object]
    steps: int = 0

    @property
    def has_converged(self) -> bool:
        return self.best.has_converged(self.tolerance)

    def by_trust_region(self) -> None:
        """Descend, and go on from wherever a leap off a plateau does better."""
        self._descend()
        while not self.best.fits(self.tolerance) and self._leap():
            self._descend()

    def by_optax(
        self, optimizer: optax.GradientTransformation, loss: Callable[[Array], Array]
    ) -> None:
        chosen = optax.with_extra_args_support(optimizer)

        @jax.jit
        def update(trial: Trial, state: PyTree) -> tuple[Array, PyTree]:
            gradient, value = matmul(trial.residuals, trial.jacobian), jnp.sum(trial.residuals**2)
            extras = {"value": value / 2, "grad": gradient, "value_fn": loss}
            change, state = chosen.update(gradient, state, trial.point, **extras)
            return trial.point + change, state

        if not self.best.fits(self.tolerance):
            self._leap()
        # Some optimisers start with weakly typed arrays, which would compile a second time.
        trial, state = self.best, with_array_leaves(chosen.init(self.best.point))
        while self.steps < self.max_steps and not self.has_converged:
            point, state = update(trial, state)
            trial = self._visit(point)

    def _visit(self, point: Array) -> Trial:
        self.steps += 1
        self.on_step()
        trial = self.attempt(point)
        self.best = min(self.best, trial, key=lambda trial: trial.loss)
        return trial

    def _descend(self) -> None:
        # Imported here, since it would add a fifth of a second to importing the package.
        from scipy.optimize import least_squares

        # Steps are taken from zero, which makes the first trust region one unit wide.
        origin, latest, idle = np.asarray(self.best.point, float), self.best, 0

        def residuals(step: np.ndarray) -> np.ndarray:
            nonlocal latest, idle
            if self.has_converged or self.steps == self.max_steps or idle == _PATIENCE:
                raise _Stop
            if step.any():
                enough = _NO_PROGRESS * self.best.loss
                try:
                    latest = self._visit(to_device(origin + step))
                except NoPrice:
                    return np.full(latest.residuals.shape, np.inf)
                idle = 0 if latest.loss < enough else idle + 1
            return np.asarray(latest.residuals, float)

        with contextlib.suppress(_Stop), np.errstate(all="ignore"):
            least_squares(residuals, 0 * origin, lambda _: np.asarray(latest.jacobian, float))

    def _leap(self) -> bool:
        """Try ever further along the flat coordinates, until that does better."""
        start = self.best
        ways = itertools.product(_LEAPS, start.flat_coordinates(self.tolerance), (1, -1))
        for length, coordinate, sign in itertools.islice(ways, self.max_steps - self.steps):
            leap = sign * length * (np.arange(len(start.point)) == coordinate)
            with contextlib.suppress(NoPrice):
                trial = self._visit(to_device(np.asarray(start.point) + leap))
                gain = np.linalg.norm(start.residuals) - np.linalg.norm(trial.residuals)
                if gain > start.noise(self.tolerance):
                    return True
        return False
