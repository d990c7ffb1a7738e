"""Standard regression: least squares along the model's own paths."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..chain.trajectory import Observation, run_forward
from ..sampling.chunks import Batch
from ..support.arrays import Index, Numbers, as_array, select
from ..support.checks import NON_NEGATIVE, Domain, as_count
from .measures import dispersed_start
from .projector import least_squares
from .regression import Regression, StepBack, Task
from .surface import Surface


class LeastSquares(Regression):
    """Solve the normal equations on every date, at a cost of paths * functions^2.

    `in_the_money` fits paths with a positive payoff apart from the others. `dispersion` spreads
    the start by that share of the prices' deviation at the last date, so that the policy also
    serves nearby spots. `residual_passes` refits what is left, which undoes rounding.
    """

    in_the_money: bool = eqx.field(static=True)
    dispersion: Float[Array, "..."] | None
    residual_passes: int = eqx.field(static=True)

    def __init__(
        self, *, in_the_money: bool = False, dispersion: Numbers | None = None, residual_passes: Any = 0
    ) -> None:
        self.in_the_money = in_the_money
        self.dispersion = None if dispersion is None else as_array("dispersion", dispersion)
        self.residual_passes = as_count("residual_passes", residual_passes, 0, 100)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"dispersion": NON_NEGATIVE}

    def prepare(self, task: Task) -> PyTree:
        chain, dates = task.chain, len(task.chain.dates)

        def simulate(batch: Batch) -> tuple[Observation, Array]:
            start, used = dispersed_start(chain, self.dispersion, task.sampler, task.seed, batch)
            walk = chain.walk(task.sampler, task.seed, batch, used, dates)
            paths = run_forward(chain, task.observe, start, walk, steps=dates, sides=task.sides)
            return paths, jnp.zeros((chain.rights.modes, batch.size))

        return task.chunks.map(simulate)

    def regress(
        self, task: Task, store: PyTree, date: Index, step_back: StepBack
    ) -> tuple[PyTree, Surface]:
        paths, later = store
        now, following = (select(paths, (slice(None), date + step)) for step in (0, 1))
        targets = task.chunks.map(lambda _, *pieces: step_back(date + 1, *pieces), following, later)
        sample = self._sample(task, self._points(task, now))
        return (paths, targets), least_squares(sample, targets, self.residual_passes)
