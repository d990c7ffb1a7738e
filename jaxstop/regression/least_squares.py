"""Standard regression: least squares along the model's own paths."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chain.trajectory import Observation, run_forward
from ..sampling.chunks import Batch
from ..support.arrays import Index, Numbers, as_array, pick
from ..support.checks import NON_NEGATIVE, Domain, as_count, as_flag
from .measures import dispersed_start
from .projector import least_squares
from .regression import Fit, Plan, Regression, StepBack, Task
from .sample import Sample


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
        self,
        *,
        in_the_money: bool = False,
        dispersion: Numbers | None = None,
        residual_passes: Any = 0,
    ) -> None:
        self.in_the_money = as_flag("in_the_money", in_the_money)
        self.dispersion = None if dispersion is None else as_array("dispersion", dispersion)
        self.residual_passes = as_count("residual_passes", residual_passes, 0, 100)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"dispersion": NON_NEGATIVE}

    def begin(self, task: Task) -> Plan:
        chain, dates = task.chain, len(task.chain.dates)

        def simulate(batch: Batch) -> tuple[Observation, Array]:
            start, used = dispersed_start(chain, self.dispersion, task.sampler, task.seed, batch)
            walk = chain.walk(task.sampler, task.seed, batch, used, dates)
            paths = run_forward(chain, task.observe, start, walk, steps=dates, sides=task.sides)
            return paths, jnp.zeros((chain.rights.modes, batch.size))

        paths, nothing = task.chunks.map(simulate)
        task.check_size(paths)

        def sample_on(date: Index) -> Sample:
            return self._sample(task, self._points(task, pick(paths, date, axis=1)))

        def regress(later: Array, date: Array, step_back: StepBack) -> tuple[Array, Fit]:
            following = pick(paths, date + 1, axis=1)
            targets = task.chunks.map(lambda _, *x: step_back(date + 1, *x), following, later)
            sample = sample_on(date)
            surface = least_squares(sample, targets, self.residual_passes)
            return targets, Fit(surface, sample, targets)

        return Plan(nothing, sample_on(0).blank_frame(), regress)
