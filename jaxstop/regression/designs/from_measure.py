"""The paper's design, of its section 3: points drawn from a measure, and paths on from them."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.chunks import Batch
from ...backend.loops import anywhere
from ...backend.user_code import reads_first_argument
from ...core.process import Observation, amounts_on
from ...core.trajectory import StepBack, simulate, walk_back
from ...samplers.bits import derive
from ...samplers.draws import Draws
from ...samplers.sobol import Sobol
from ...support.types import Flag, Index
from ..measures import Measure
from ..solvers.basis_matrix import Targets
from ..solvers.regressor import Points, Sample
from .design import Design, FitSetup, points_of

# The points U, and the observations of the paths X that start from them.
Store = tuple[Points, Observation]


@dataclasses.dataclass(frozen=True)
class FromMeasure(Design):
    """One sample serves every date, shifted in time, where it can: equation (3.8)."""

    setup: FitSetup
    measure: Measure

    @property
    def has_one_sample(self) -> bool:
        return self._shares_sample is True

    def first_store(self) -> Store:
        chunks = self.setup.chunks
        if self.has_one_sample:
            date = self.setup.process.schedule.last - 1
            store = chunks.map(functools.partial(self._simulate, date))
        else:
            store = chunks.blank(jax.eval_shape(self._simulate, jnp.int32(0), chunks.batch(0)))
        self.setup.check_size(store)
        return store

    def draw(self, store: Store, date: Index) -> tuple[Store, Flag]:
        """Algorithm 1's two `Generate` steps. Padding draws nothing."""
        if self.has_one_sample:
            return store, False
        last = self.setup.process.schedule.last
        is_new = (date == last - 1) | (date < last) & anywhere(jnp.logical_not(self._shares_sample))
        simulate = functools.partial(self._simulate, jnp.int32(date))
        return self.setup.chunks.refill(simulate, store, is_new), is_new

    def sample(self, store: Store, date: Index) -> Sample:
        return Sample(store[0], self.setup.chunks)

    def targets(self, store: Store, date: Index, step_back: StepBack, later: Targets) -> Targets:
        process, chunks = self.setup.process, self.setup.chunks
        return chunks.map(lambda _, future: walk_back(process, step_back, future, date), store[1])

    def quadrature(self, date: Index) -> Sample:
        """As many other points of the measure, spread evenly enough to integrate over it."""
        draws = Draws(Sobol(), derive(self.setup.draws.seed, -1))
        chunks = self.setup.chunks
        return Sample(chunks.map(lambda batch: self._start(draws, date, batch)[0]), chunks)

    @functools.cached_property
    def _simulate(self) -> Callable[[Array, Batch], Store]:
        # Under jit, so that finding its shapes and using it share one trace.
        return jax.jit(lambda date, batch: self._points_and_paths(date, batch))

    def _points_and_paths(self, date: Array, batch: Batch) -> Store:
        setup = self.setup
        process, length = setup.process, setup.process.schedule.length
        points, state, draws, used = self._start(setup.draws, date, batch)
        noise = process.market.noise(draws, batch, used, length if setup.looks_to_the_end else 1)
        return points, simulate(
            process,
            setup.features,
            state,
            noise,
            # A shared sample runs from the first date, and each date reads it shifted in time.
            after=jnp.where(self._shares_sample, 0, date),
            steps=length - 1 if setup.looks_to_the_end else 1,
            antithetic=setup.antithetic,
        )

    def _start(self, draws: Draws, date: Index, batch: Batch) -> tuple[Points, Array, Draws, int]:
        """The points, their states, and the draws with the number of dimensions used."""
        process, pooled = self.setup.process, self.setup.pools_dates
        draws = dataclasses.replace(draws, seed=derive(draws.seed, jnp.where(pooled, 0, date + 1)))
        state, used = self.measure.draw(process, date, pooled, draws, batch)
        seen = process.observe(self.setup.features, date, process.arrival(date, state))
        return points_of(seen), state, draws, used

    @property
    def _shares_sample(self) -> Flag:
        """Whether all dates share what is observed, as well as the draws."""
        return False if self._reads_time else self.setup.pools_dates

    @functools.cached_property
    def _reads_time(self) -> bool:
        process, features = self.setup.process, self.setup.features

        def observe(time: Array) -> tuple[Array, ...]:
            state, assets = jnp.ones((process.size, 1)), process.assets
            amounts = amounts_on(process.terms, assets, time, state)
            return features(time, state[:assets], state[assets:]), *amounts

        return reads_first_argument(observe, jnp.zeros(()))
