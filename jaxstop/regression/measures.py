"""Where pseudo regression places its points."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from ..backend.chunks import Batch, Chunks
from ..backend.loops import fold
from ..core.process import Process, own_side
from ..samplers.draws import Draws
from ..samplers.independent import Independent
from ..support.arrays import as_array, concrete, pick, real
from ..support.checks import NON_NEGATIVE, POSITIVE, Checked, as_count
from ..support.host import resized
from ..support.settings import with_usual_promotion
from ..support.types import Count, Flag, Index, Numbers
from .designs.design import dispersed_paths
from .features.features import Features, LogPrices, RawPrices
from .solvers.standardization import Scaling


class Measure(Checked):
    """The base class of the measures that pseudo regression draws from, for annotations."""

    @abc.abstractmethod
    def draw(
        self, process: Process, date: Index, pooled: Flag, draws: Draws, batch: Batch
    ) -> tuple[Float[Array, "size paths"], int]:
        """States for a date, or for all dates if `pooled`, and how many dimensions they took."""

    @property
    def varies_by_date(self) -> bool:
        return False

    def sized_for(self, dates: int, length: int, assets: int) -> Self:
        """Checked against a problem, and with any rows by date padded to `length`."""
        return self


def is_homogeneous(process: Process) -> Flag:
    """Whether every step from one date to the next follows the same law."""
    if not process.market.homogeneous or process.memory_size or process.calendar is not None:
        return False
    is_even = concrete(process.schedule.is_even)
    return process.schedule.is_even if is_even is None else bool(is_even)


class Simulated(Measure):
    """The law of the model's own paths: on each date, or mixed over dates if one sample serves all.

    It suits any model and memory, but no basis is orthonormal under it, so the Gram matrix comes
    from the sample.

    **Arguments:**

    - `dispersion`: paths start spread by this share of the prices' standard deviation on the last
      date. With None they start from today's state.
    """

    dispersion: Float[Array, "..."] | None

    domains: ClassVar = {"dispersion": NON_NEGATIVE}

    def __init__(self, dispersion: Numbers | None = 0.3) -> None:
        self.dispersion = None if dispersion is None else as_array("dispersion", dispersion)

    def draw(
        self, process: Process, date: Index, pooled: Flag, draws: Draws, batch: Batch
    ) -> tuple[Float[Array, "size paths"], int]:
        schedule, market = process.schedule, process.market
        start, noise, normals = dispersed_paths(process, self.dispersion, draws, batch, spare=1)
        own_date = jnp.where(pooled, jnp.floor(ndtr(normals[-1]) * schedule.last), date)

        def step(state: Array, date: Index) -> Array:
            moved = own_side(process.move(date, state, noise(date)).state)
            return jnp.where(date <= own_date, moved, state)

        state = fold(step, start, jnp.where(pooled, schedule.last, date + 1), schedule.length)
        return state, len(normals) + schedule.length * market.draws_per_step


class Gaussian(Measure):
    """Independent normals in some coordinates of the prices; other state is `Simulated`."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]

    domains: ClassVar = {"std": POSITIVE}

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean = as_array("mean", mean, 2)
        self.std = as_array("std", std, 2)

    @property
    @abc.abstractmethod
    def coordinates(self) -> Features: ...

    @abc.abstractmethod
    def _prices(self, coordinates: Array) -> Array: ...

    @property
    def varies_by_date(self) -> bool:
        return any(x.ndim == 2 and len(x) > 1 for x in (self.mean, self.std))

    @with_usual_promotion
    def sample(
        self, key: PRNGKeyArray, *, paths: Count, assets: Count | None = None
    ) -> Float[Array, "paths assets"]:
        """Independent draws from the measure, for `conditional_expectation`.

        **Arguments:**

        - `key`: a JAX random key.
        - `paths`: how many points.
        - `assets`: their dimension; by default that of `mean` or `std`.

        **Returns:** the points, one a row.
        """
        size = max(self.mean.size, self.std.size) if assets is None else as_count("assets", assets)
        mean, std = self.sized_for(1, 1, size)._on_date(0, size)
        normals = jax.random.normal(key, (as_count("paths", paths), size), real())
        return self._prices(mean + std * normals)

    def sized_for(self, dates: int, length: int, assets: int) -> Self:
        def padded(name: str, values: Array) -> Array:
            rows, columns = (1, 1, *values.shape)[-2:]
            if rows not in (1, dates) or columns not in (1, assets):
                raise ValueError(
                    f"{name} must be one number, or have shape ({assets},) by asset, "
                    f"({dates}, 1) by date or ({dates}, {assets}); got {values.shape}."
                )
            return values if rows == 1 else resized(values, length)

        arrays = padded("mean", self.mean), padded("std", self.std)
        return eqx.tree_at(lambda measure: (measure.mean, measure.std), self, arrays)

    def scaling(self, date: Index, assets: int) -> Scaling:
        """From its coordinates on a date to standard normals."""
        mean, std = self._on_date(date, assets)
        return Scaling(mean[None], 1 / std[None])

    def draw(
        self, process: Process, date: Index, pooled: Flag, draws: Draws, batch: Batch
    ) -> tuple[Float[Array, "size paths"], int]:
        state, used, assets = process.start(batch.size), 0, process.assets
        if process.size > assets:
            state, used = Simulated(None).draw(process, date, pooled, draws, batch)
        mean, std = self._on_date(date, assets)
        prices = self._prices(mean[:, None] + std[:, None] * draws.normals(batch, used, assets))
        return jnp.concatenate([prices, state[assets:]]), used + assets

    def _on_date(self, date: Index, assets: int) -> tuple[Array, Array]:
        def row(values: Array) -> Array:
            rows = jnp.atleast_2d(values)
            return jnp.broadcast_to(pick(rows, date if len(rows) > 1 else 0), assets)

        return row(self.mean), row(self.std)


class LogNormal(Gaussian):
    """Log prices that are independent normals. `Hermite` on log prices is orthonormal under it.

    **Arguments:**

    - `mean`: of each log price: a number, one an asset, or shaped (dates, assets) or (dates, 1).
    - `std`: its standard deviation, in the same forms.
    """

    __init__ = Gaussian.__init__

    coordinates = LogPrices()

    def _prices(self, coordinates: Array) -> Array:
        return jnp.exp(coordinates)


class Normal(Gaussian):
    """Prices that are independent normals. It suits `Bachelier` and `HullWhite`.

    **Arguments:**

    - `mean`: of each price: one number, one an asset, or of shape (dates, assets) or (dates, 1).
    - `std`: its standard deviation, in the same forms.
    """

    __init__ = Gaussian.__init__

    coordinates = RawPrices()

    def _prices(self, coordinates: Array) -> Array:
        return coordinates


def measure_prices(
    measure: Measure, process: Process, paths: int
) -> Float[Array, "dates assets paths"]:
    """Prices drawn from each date's measure, on fixed draws."""
    batch, draws = Chunks(paths, paths).batch(0), Draws(Independent(), jnp.zeros(2, jnp.uint32))

    def on_date(date: Array) -> Array:
        state, _ = measure.draw(process, date, is_homogeneous(process), draws, batch)
        return state[: process.assets]

    return lax.map(on_date, jnp.arange(process.schedule.length))
