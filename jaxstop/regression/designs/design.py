"""What the backward induction asks of a source of points."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...backend.chunks import Batch, Chunks
from ...core.process import Observation, Process, own_side
from ...core.simulation import simulation_of
from ...core.trajectory import StepBack
from ...samplers.draws import Draws, Noise
from ...support.types import Flag, Index
from ..features.features import Features
from ..solvers.basis_matrix import Targets
from ..solvers.regressor import Points, Sample

MAX_STORED_BYTES = 8 * 2**30
# Sobol points are evenly spread in each block of this many, counted from the first.
_RUN = 512


@dataclasses.dataclass(frozen=True)
class FitSetup:
    """The paths that a fit is to be made on."""

    process: Process
    features: Features
    draws: Draws
    chunks: Chunks
    # Whether each step also records its antithetic one, for the control variate.
    antithetic: bool
    # Whether a target reads every later date, or the next alone.
    looks_to_the_end: bool
    # Whether one set of draws serves every date.
    pools_dates: Flag

    def check_size(self, store: PyTree) -> None:
        """Called while tracing, when nothing has been allocated yet."""
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(store))
        if size > MAX_STORED_BYTES * self.chunks.devices:
            raise ValueError(
                f"paths={self.chunks.paths} on these dates would store {size / 2**30:.1f} GiB, "
                f"past the limit of {MAX_STORED_BYTES // 2**30} GiB a device. Use fewer paths, "
                "dates or features, or spread them with mesh=."
            )


class Design(abc.ABC):
    """Where the points lie. What it stores is carried from each date to the one before."""

    @property
    def has_one_sample(self) -> bool:
        """Whether the first store is known, when compiling, to hold the points of every date."""
        return False

    @abc.abstractmethod
    def first_store(self) -> PyTree: ...

    @abc.abstractmethod
    def draw(self, store: PyTree, date: Index) -> tuple[PyTree, Flag]:
        """The store for a date, and whether its points are other than the last date's."""

    @abc.abstractmethod
    def sample(self, store: PyTree, date: Index) -> Sample: ...

    @abc.abstractmethod
    def targets(self, store: PyTree, date: Index, step_back: StepBack, later: Targets) -> Targets:
        """What follows each point is worth; `later` are the targets of the date after."""


def points_of(seen: Observation) -> Points:
    alive = None if seen.survival is None else seen.survival > 0
    return own_side(Points(seen.features, seen.amounts, alive))


def dispersed_paths(
    process: Process, dispersion: Array | None, draws: Draws, batch: Batch, spare: int = 0
) -> tuple[Float[Array, "size paths"], Noise, Float[Array, "dimensions paths"]]:
    """Today's state with its prices spread out, and the noise of every date from there.

    Last come the normals that spread it, followed by `spare` more.
    """
    start, factors, steps = process.start(batch.size), 0, process.schedule.length
    if dispersion is not None:
        market = simulation_of(process.market, "dispersion chooses where paths start")
        factors = market.factors
    draws = draws.ahead(batch, factors + spare + steps * process.market.draws_per_step)
    normals = draws.normals(batch, 0, factors + spare) if factors + spare else start[:0]
    if dispersion is not None:
        prices = market.dispersed_prices(process.schedule, dispersion, normals[:factors])
        if process.calendar is not None:
            # An exposure reads the fit on paths from the spot, so half of its own start there.
            prices = jnp.where(batch.indices & _RUN == 0, prices, start[: process.assets])
        start = jnp.concatenate([prices, start[process.assets :]])
    return start, process.market.noise(draws, batch, len(normals), steps), normals
