"""What a recursion asks of a regression."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, PyTree

from ..chain.chain import Chain, Move
from ..chain.trajectory import Observation, first_side, observe
from ..sampling.bits import Seed
from ..sampling.chunks import Chunks
from ..sampling.samplers import Sampler
from ..support.arrays import Index, frozen
from ..support.checks import Checked
from .bases import Basis
from .features import Features, LogPrices, Prices
from .sample import Points, Sample
from .surface import Surface

# From a date, its observation and the value of what follows it, to the value a date earlier.
StepBack = Callable[[Index, Observation, Array], Array]


@dataclasses.dataclass(frozen=True)
class Task:
    chain: Chain
    features: Features
    basis: Basis
    sampler: Sampler
    chunks: Chunks
    seed: Seed
    sides: int
    # How many dates ahead a target looks.
    horizon: int

    def observe(self, date: Index, move: Move) -> Observation:
        # A payoff may close over what is being differentiated; the fit stays out of it.
        return frozen(observe(self.chain, self.features, date, move))


class Regression(Checked):
    in_the_money: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def prepare(self, task: Task) -> PyTree:
        """The store that is carried from date to date."""

    @abc.abstractmethod
    def regress(
        self, task: Task, store: PyTree, date: Index, step_back: StepBack
    ) -> tuple[PyTree, Surface]:
        """The continuation value on a date, given the policy on all later ones."""

    def natural_features(self, positive: bool) -> Features:
        return LogPrices() if positive else Prices()

    def _points(self, task: Task, seen: Observation) -> Points:
        needs_payoff = self.in_the_money or task.basis.payoff
        return Points(
            first_side(seen.features),
            first_side(seen.payoff) if needs_payoff else None,
            None if seen.survival is None else first_side(seen.survival) > 0,
        )

    def _sample(self, task: Task, points: Points) -> Sample:
        return Sample(task.chunks, points, task.basis, 1 + self.in_the_money)
