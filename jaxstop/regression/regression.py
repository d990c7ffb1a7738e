"""What a recursion asks of a regression."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from ..chain.chain import Chain, Move
from ..chain.trajectory import Observation, first_side, observe
from ..sampling.bits import Seed
from ..sampling.chunks import Chunks
from ..sampling.samplers import Sampler
from ..support.arrays import Index, frozen
from ..support.checks import Checked
from .bases import Basis
from .features import Features, LogPrices, RawPrices
from .sample import Points, Sample
from .surface import Frame, Surface

MAX_STORED_BYTES = 8 * 2**30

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
    # Whether the recursion itself reads the payoff at the points of a fit.
    keeps_payoff: bool

    def observe(self, date: Index, move: Move) -> Observation:
        # A payoff may close over what is being differentiated; the fit stays out of it.
        return frozen(observe(self.chain, self.features, date, move))

    def check_size(self, store: PyTree) -> None:
        """Called while tracing, when nothing has been allocated yet."""
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(store))
        if size > MAX_STORED_BYTES * self.chunks.devices:
            raise ValueError(
                f"paths={self.chunks.paths} on {len(self.chain.dates)} dates would store "
                f"{size / 2**30:.1f} GiB, past the limit of {MAX_STORED_BYTES // 2**30} GiB a "
                "device. Use fewer paths, dates or features, or spread them with mesh=."
            )


class Fit(NamedTuple):
    surface: Surface
    sample: Sample
    targets: Array


class Plan(NamedTuple):
    # Carried from date to date.
    store: PyTree
    # Zeros in the shape of each date's frame.
    frame: Frame
    # From the store, a date and the policy on all later ones, to that date's continuation value.
    regress: Callable[[PyTree, Array, StepBack], tuple[PyTree, Fit]]


class Regression(Checked):
    in_the_money: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def begin(self, task: Task) -> Plan: ...

    def natural_features(self, positive: bool) -> Features:
        return LogPrices() if positive else RawPrices()

    def _points(self, task: Task, seen: Observation) -> Points:
        needs_payoff = self.in_the_money or task.basis.payoff or task.keeps_payoff
        return Points(
            first_side(seen.features),
            first_side(seen.payoff) if needs_payoff else None,
            None if seen.survival is None else first_side(seen.survival) > 0,
        )

    def _sample(self, task: Task, points: Points) -> Sample:
        return Sample(task.chunks, points, task.basis, 1 + self.in_the_money)
