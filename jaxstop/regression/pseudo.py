"""Pseudo regression: project on a basis whose Gram matrix need not be found on every date."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..chain.chain import Move, cash_flow
from ..chain.simulated import SimulatedChain
from ..chain.trajectory import Observation, run_forward, walk_back
from ..sampling.bits import Seed, derive
from ..sampling.chunks import Batch
from ..sampling.sobol import Sobol
from ..support.arrays import Index, Numbers, as_array, safe_divide, zeros_like_result
from ..support.checks import Condition, as_count, as_flag, require_type
from ..support.kernels import anywhere
from ..support.user_code import reads_first_argument
from .features import Features
from .measures import Gaussian, Measure, Simulated
from .projector import Projector, less_payoff
from .regression import Fit, Plan, Regression, StepBack, Task
from .sample import Points, Sample
from .surface import Frame, Surface


class PseudoRegression(Regression):
    """Draw points from `measure`, step on from them, and average basis times target.

    One sample serves every date when the chain is homogeneous, unless `reuse=False`. The Gram
    matrix is the identity for `Hermite` in a `LogNormal` or `Normal` measure's coordinates.
    Otherwise it is `gram` if given, or found by quasi Monte Carlo, and factorised once.

    Three options go beyond the paper. `residual_passes` projects what the fit leaves, again.
    `sample_gram` takes the Gram matrix from the sample itself. `in_the_money` cuts the measure
    where the payoff is positive and fits each part apart.
    """

    measure: Measure
    gram: Float[Array, "..."] | None
    sample_gram: bool = eqx.field(static=True)
    residual_passes: int = eqx.field(static=True)
    in_the_money: bool = eqx.field(static=True)
    reuse: bool = eqx.field(static=True)

    def __init__(
        self,
        measure: Any = None,
        *,
        gram: Numbers | None = None,
        sample_gram: bool = False,
        residual_passes: Any = 0,
        in_the_money: bool = False,
        reuse: bool = True,
    ) -> None:
        self.measure = Simulated() if measure is None else measure
        require_type("measure", self.measure, Measure, "a LogNormal, Normal or Simulated")
        self.gram = None if gram is None else as_array("gram", gram, 2)
        if gram is not None and (sample_gram or in_the_money):
            raise ValueError("gram is for the whole measure: drop sample_gram and in_the_money.")
        self.sample_gram = as_flag("sample_gram", sample_gram)
        self.residual_passes = as_count("residual_passes", residual_passes, 0, 100)
        self.in_the_money = as_flag("in_the_money", in_the_money)
        self.reuse = as_flag("reuse", reuse)

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if self.gram is not None:
            if self.gram.ndim != 2 or len(self.gram) != self.gram.shape[1]:
                raise ValueError(f"gram must be a square matrix; got shape {self.gram.shape}.")
            yield Condition(
                "gram must be symmetric and positive semidefinite",
                lambda xp, g: (
                    xp.allclose(g, g.T, atol=1e-5 * abs(g).max())
                    & (xp.linalg.eigvalsh(g)[0] >= -1e-5 * xp.trace(g))
                ),
                (self.gram,),
            )

    def natural_features(self, positive: bool) -> Features:
        if isinstance(self.measure, Gaussian):
            return self.measure.coordinates
        return super().natural_features(positive)

    def begin(self, task: Task) -> Plan:
        chain, chunks, last = task.chain, task.chunks, len(task.chain.dates) - 2
        # Under jit, so that finding their shapes and using them share one trace.
        simulate = jax.jit(functools.partial(self._simulate, task))
        factorise = jax.jit(functools.partial(self._projector, task))
        offset = float(task.basis.payoff and self._uses_sample_gram(task))

        def regress(store: PyTree, date: Array, step_back: StepBack) -> tuple[PyTree, Fit]:
            def target(batch: Batch, future: Observation) -> Array:
                return walk_back(chain, lambda *x: (step_back(*x), None), future, date)[0]

            renew = anywhere((date == last) | ~self._sharing(task)[1])
            points, futures = chunks.refill(functools.partial(simulate, date), store[0], renew)
            projector = lax.cond(renew, lambda: factorise(points, date), lambda: store[1])
            sample, targets = self._sample(task, points), chunks.map(target, futures)
            surface = self.project(projector, sample, targets, offset)
            return ((points, futures), projector), Fit(surface, sample, targets)

        date = jnp.arange(1)[0]
        sample = chunks.blank(functools.partial(simulate, date))
        task.check_size(sample)
        projector = zeros_like_result(factorise, sample[0], date)
        return Plan((sample, projector), projector.frame, regress)

    def project(
        self, projector: Projector, sample: Sample, targets: Array, offset: float
    ) -> Surface:
        sums = sample.project(projector.frame, less_payoff(sample, targets, offset))
        return projector.surface(sample, targets, sums, self.residual_passes, offset)

    def known_projector(self, sample: Sample, frame: Frame | None) -> Projector | None:
        """The projector if its Gram matrix needs no sums; `frame` is the measure's, if it fits."""
        is_orthonormal = frame is not None and sample.basis.standardized and not sample.basis.payoff
        if self.gram is None:
            return Projector.orthonormal(sample, frame) if frame and is_orthonormal else None
        if len(self.gram) != sample.functions or (sample.basis.standardized and not is_orthonormal):
            raise ValueError(
                f"gram must have a row for each of the {sample.functions} functions of a "
                f"FunctionBasis; got shape {self.gram.shape} for a {type(sample.basis).__name__}."
            )
        frame = frame if frame and is_orthonormal else sample.own_frame()
        counts = jnp.full(1, float(sample.chunks.paths))
        return Projector.factorised(sample, frame, counts, self.gram[None])

    def _known_law(self, task: Task) -> Gaussian | None:
        """The measure, if it gives the whole law of what the basis reads."""
        measure = self.measure
        if not isinstance(measure, Gaussian) or task.chain.size > task.chain.assets:
            return None
        reads_coordinates = type(task.features) is type(measure.coordinates)
        return measure if reads_coordinates or not task.basis.standardized else None

    def _uses_sample_gram(self, task: Task) -> bool:
        wanted = self.sample_gram or self.in_the_money or self._known_law(task) is None
        return wanted and self.gram is None

    def _projector(self, task: Task, points: Points, date: Index) -> Projector:
        sample = reference = self._sample(task, points)
        if not self._uses_sample_gram(task):
            law = self._known_law(task)
            frame = law.frame(date, len(task.chain.dates), task.chain.assets) if law else None
            if projector := self.known_projector(sample, frame):
                return projector
            quadrature = dataclasses.replace(task, sampler=Sobol(), seed=derive(task.seed, -1))
            nodes = task.chunks.map(lambda batch: self._start(quadrature, date, batch)[0])
            reference = self._sample(task, nodes)
        frame = reference.own_frame()
        counts, gram, _ = reference.gram(frame)
        return Projector.factorised(sample, frame, counts, safe_divide(gram, counts[:, None, None]))

    def _sharing(self, task: Task) -> tuple[Array, Array]:
        """Whether all dates share their draws, and whether they share what is observed too."""
        chain = _simulated(task)
        shares_draws = chain.is_homogeneous() & (self.reuse and not self.measure.varies_by_date)
        state = jnp.ones((chain.size, 1))

        def look(time: Array) -> tuple[Array, Array]:
            features = task.features(time, state[: chain.assets], state[chain.assets :])
            return features, cash_flow(chain.payoff, chain.assets, time, state)

        return shares_draws, shares_draws & (not reads_first_argument(look, chain.today))

    def _start(self, task: Task, date: Index, batch: Batch) -> tuple[Points, Array, Seed, int]:
        pooled, _ = self._sharing(task)
        seed = derive(task.seed, jnp.where(pooled, 0, date + 1))
        state, used = self.measure.draw(_simulated(task), date, pooled, task.sampler, seed, batch)
        seen = task.observe(date, Move(state[:, None], jnp.ones(()), None))
        points = self._points(task, seen)
        # Knocked-out points can be left out only if the Gram matrix leaves them out too.
        alive = points.alive if self._uses_sample_gram(task) else None
        return dataclasses.replace(points, alive=alive), state, seed, used

    def _simulate(self, task: Task, date: Index, batch: Batch) -> tuple[Points, Observation]:
        points, state, seed, used = self._start(task, date, batch)
        # A shared sample runs from the first date, and each date reads it shifted in time.
        origin = jnp.where(self._sharing(task)[1], 0, date)
        walk = task.chain.walk(task.sampler, seed, batch, used, task.horizon)
        return points, run_forward(
            task.chain,
            task.observe,
            state,
            walk,
            origin=origin,
            steps=task.horizon,
            sides=task.sides,
        )


def _simulated(task: Task) -> SimulatedChain:
    assert isinstance(task.chain, SimulatedChain)
    return task.chain
