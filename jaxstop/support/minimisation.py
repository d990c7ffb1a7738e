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

from .arrays import to_device, with_array_leaves
from .maths import matmul

# The default search gives up after this many steps that each keep this share of the loss.
_PATIENCE, _NO_PROGRESS = 5, 0.999
# Where a coordinate has no slope, it is tried this far either way. Each maps its domain onto the
# whole line, so 1 is a factor of e in a volatility.
_LEAPS = (1.0, 2.0, 3.0, 4.0, 6.0, 8.0)
# The slopes are estimates too, so this share of any residual always looks removable.
_SLOPE_NOISE = 0.02
# A fit that misses by more than this many times the noise may be a local minimum. Other starts lie
# this far from the first along every coordinate, and are given up this near to the best point.
_FAR_FROM_EXACT, _RESTART_DISTANCE, _SAME_MINIMUM = 3.0, 1.5, 0.2


class NoPrice(ValueError):
    """The model cannot be priced at a point."""


class Trial(NamedTuple):
    """Weighted residuals at a point of the free coordinates."""

    point: Array
    residuals: Array
    stderr: Array
    noise: Array  # for each residual, the size that cannot be told from 0
    jacobian: Array
    is_reliable: bool  # False where the prices are too uncertain to judge a fit by

    @property
    def rank(self) -> tuple[bool, float]:
        """The best trial has the lowest."""
        return not self.is_reliable, self.loss

    @property
    def loss(self) -> float:
        return float(np.sum(np.asarray(self.residuals, float) ** 2) / 2)

    @property
    def fits(self) -> bool:
        return self._is_within(1)

    @property
    def is_nearly_exact(self) -> bool:
        return self._is_within(_FAR_FROM_EXACT)

    def _is_within(self, multiple_of_noise: float) -> bool:
        is_small = np.abs(self.residuals) <= multiple_of_noise * np.asarray(self.noise)
        return self.is_reliable and bool(is_small.all())

    def is_better_than(self, other: "Trial") -> bool:
        """By more than the noise."""
        if self.is_reliable != other.is_reliable:
            return self.is_reliable
        gain = np.linalg.norm(other.residuals) - np.linalg.norm(self.residuals)
        return bool(gain > np.linalg.norm(self.noise))

    @property
    def flat_coordinates(self) -> np.ndarray:
        """Those along which the slope gives no guidance."""
        return np.flatnonzero(self._is_unclear(np.asarray(self.jacobian).T))

    @property
    def has_converged(self) -> bool:
        """Whether what the parameters could still remove of each residual is lost in its noise."""
        residuals, jacobian = np.asarray(self.residuals, float), np.asarray(self.jacobian, float)
        # In units of their own slopes, so that a parameter with a small one still counts.
        slopes = np.delete(jacobian, self._dead_coordinates, 1)
        slopes /= np.linalg.norm(slopes, axis=0)
        removable = slopes @ np.linalg.lstsq(slopes, residuals, rcond=1e-4)[0]
        return self.fits or bool(self.is_reliable and slopes.size and self._is_unclear(removable))

    @property
    def _dead_coordinates(self) -> np.ndarray:
        return np.flatnonzero(np.all(np.asarray(self.noise) >= np.abs(self.jacobian).T, 1))

    def _is_unclear(self, changes: np.ndarray) -> np.ndarray:
        """For changes of the residuals along the last axis."""
        least = np.maximum(np.asarray(self.noise), _SLOPE_NOISE * (2 * self.loss) ** 0.5)
        return np.all(np.abs(changes) <= least, -1)


class _Stop(Exception):
    """Leaves SciPy's loop, whose own tests know nothing of the noise."""


@dataclasses.dataclass
class Search:
    """The best trial so far, and the steps that it took."""

    attempt: Callable[[Array], Trial]
    best: Trial
    max_steps: int
    on_step: Callable[[], object]
    steps: int = 0
    starts: int = 1

    @property
    def has_converged(self) -> bool:
        return self.best.has_converged

    def by_trust_region(self) -> None:
        """Descend, go on from wherever a leap off a plateau does better, and try other starts."""
        first = np.asarray(self.best.point, float)
        self._descend(self.best)
        while not self.best.fits and self._leap():
            self._descend(self.best)
        for offset in _restart_offsets(len(first)):
            if self.best.is_nearly_exact or self.steps == self.max_steps:
                break
            self._restart(first + offset)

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

        if not self.best.fits:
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
        self.best = min(self.best, trial, key=lambda trial: trial.rank)
        return trial

    def _restart(self, point: np.ndarray) -> None:
        known = self.best
        with contextlib.suppress(NoPrice):
            self._descend(self._visit(to_device(point)), known)
            self.starts += 1
        if known.has_converged and not (self.best.fits or self.best.is_better_than(known)):
            self.best = known

    def _descend(self, start: Trial, known: Trial | None = None) -> None:
        """Until there is nothing to gain, or the way only leads to a `known` minimum."""
        # Imported here, since it would add a fifth of a second to importing the package.
        from scipy.optimize import least_squares

        # Steps are taken from zero, which makes the first trust region one unit wide.
        origin, latest, lowest, idle = np.asarray(start.point, float), start, start, 0
        nowhere = np.full(start.residuals.shape, np.inf)

        def is_back() -> bool:
            if known is None or lowest.rank < known.rank:
                return False
            return bool(np.abs(np.subtract(lowest.point, known.point)).max() < _SAME_MINIMUM)

        def residuals(step: np.ndarray) -> np.ndarray:
            nonlocal latest, lowest, idle
            is_spent = self.steps == self.max_steps or idle == _PATIENCE
            if lowest.has_converged or is_spent or is_back():
                raise _Stop
            if step.any():
                enough = _NO_PROGRESS * lowest.loss
                try:
                    latest = self._visit(to_device(origin + step))
                except NoPrice:
                    return nowhere
                if lowest.is_reliable and not latest.is_reliable:
                    return nowhere
                idle = 0 if latest.loss < enough else idle + 1
                lowest = min(lowest, latest, key=lambda trial: trial.rank)
            return np.asarray(latest.residuals, float)

        with contextlib.suppress(_Stop), np.errstate(all="ignore"):
            least_squares(residuals, 0 * origin, lambda _: np.asarray(latest.jacobian, float))

    def _leap(self) -> bool:
        """Try ever further along the flat coordinates, until that does better."""
        start = self.best
        ways = itertools.product(_LEAPS, start.flat_coordinates, (1, -1))
        for length, coordinate, sign in itertools.islice(ways, self.max_steps - self.steps):
            leap = sign * length * (np.arange(len(start.point)) == coordinate)
            with contextlib.suppress(NoPrice):
                if self._visit(to_device(np.asarray(start.point) + leap)).is_better_than(start):
                    return True
        return False


def _restart_offsets(size: int) -> list[np.ndarray]:
    """All coordinates down and all up; then every second one down, and the other way round."""
    patterns = [np.ones(size), (-1.0) ** np.arange(size)][:size]
    return [sign * _RESTART_DISTANCE * pattern for pattern in patterns for sign in (-1, 1)]
