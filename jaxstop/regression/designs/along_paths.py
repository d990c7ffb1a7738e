"""The standard design, of the paper's section 2.2: the model's own paths from today."""

import dataclasses

from jaxtyping import Array

from ...backend.chunks import Batch
from ...core.process import Observation
from ...core.trajectory import StepBack, simulate
from ...support.arrays import pick
from ...support.types import Index
from ..solvers.basis_matrix import Targets
from ..solvers.regressor import Sample
from .design import Design, FitSetup, dispersed_paths, points_of


@dataclasses.dataclass(frozen=True)
class AlongPaths(Design):
    """It stores every date of every path. A date's points are where the paths are then."""

    setup: FitSetup
    dispersion: Array | None = None

    def first_store(self) -> Observation:
        paths = self.setup.chunks.map(self._simulate)
        self.setup.check_size(paths)
        return paths

    def draw(self, store: Observation, date: Index) -> tuple[Observation, bool]:
        return store, True

    def sample(self, store: Observation, date: Index) -> Sample:
        return Sample(points_of(pick(store, date, axis=1)), self.setup.chunks)

    def targets(
        self, store: Observation, date: Index, step_back: StepBack, later: Targets
    ) -> Targets:
        """Each path carries on what it collects, so one step back is enough: equation (2.8)."""
        following = pick(store, date + 1, axis=1)
        return self.setup.chunks.map(lambda _, *x: step_back(date + 1, *x), following, later)

    def _simulate(self, batch: Batch) -> Observation:
        setup = self.setup
        process, steps = setup.process, setup.process.schedule.length
        start, noise, _ = dispersed_paths(process, self.dispersion, setup.draws, batch)
        return simulate(
            process,
            setup.features,
            start,
            noise,
            after=-1,
            steps=steps,
            antithetic=setup.antithetic,
        )
