"""Where pseudo regression places its points."""

import abc
from collections.abc import Iterable, Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from ..backend.chunks import Batch, Chunks
from ..backend.loops import fold
from ..contracts.contract import Contract
from ..core.process import Process, own_side
from ..models.correlation import as_correlation, correlation_matrix, definite_conditions
from ..models.model import Model
from ..samplers.draws import Draws
from ..samplers.independent import Independent
from ..support.arrays import as_array, concrete, pick, real
from ..support.checks import NON_NEGATIVE, POSITIVE, Checked, Condition, as_count, enforce
from ..support.host import resized
from ..support.maths import matmul
from ..support.settings import with_usual_promotion
from ..support.types import Count, Flag, Index, Numbers
from .covering import covering_moments
from .designs.design import dispersed_paths
from .features.features import Features, LogPrices, RawPrices
from .solvers.standardization import Scaling, Standardization, Whitening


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
    watches = process.terms.observations is not None or process.calendar is not None
    if not process.market.homogeneous or process.memory_size or watches:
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
    """Normals in some coordinates of the prices; other state is `Simulated`."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]
    correlation: Float[Array, "..."] | None = None

    # What the normals are, in terms of the prices.
    coordinates: eqx.AbstractClassVar[Features]
    domains: ClassVar = {"std": POSITIVE}

    def __init__(self, mean: Numbers, std: Numbers, *, correlation: Numbers | None = 0.0) -> None:
        self.mean = as_array("mean", mean, 2)
        self.std = as_array("std", std, 2)
        self.correlation = None if correlation is None else as_array("correlation", correlation, 2)

    @classmethod
    @with_usual_promotion
    def covering(cls, model: Model, contract: Contract | Iterable[Contract]) -> Self:
        """The measure that the paper's rule of thumb gives, for all dates.

        It has the means, standard deviations and correlations that the model gives the
        coordinates at 50% to 85% of the maturity, later for more independent assets. If today's
        prices would lie in its tail, it is stretched towards them.

        **Arguments:**

        - `model`: the market to cover.
        - `contract`: its last date is the maturity. Of a list, the latest counts.

        **Returns:** the measure.
        """
        mean, std, correlation = covering_moments(model, contract, cls.coordinates)
        return cls(mean, std, correlation=correlation)

    @abc.abstractmethod
    def _prices(self, coordinates: Array) -> Array: ...

    @property
    def varies_by_date(self) -> bool:
        return any(x.ndim == 2 and len(x) > 1 for x in (self.mean, self.std))

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if self.correlation is not None:
            size = self._stated_assets
            as_correlation(self.correlation, size, "mean and std")
            yield from definite_conditions(self.correlation, size)

    @with_usual_promotion
    def sample(
        self, key: PRNGKeyArray, *, paths: Count, assets: Count | None = None
    ) -> Float[Array, "paths assets"]:
        """Independent draws from the measure, for `conditional_expectation`.

        **Arguments:**

        - `key`: a JAX random key.
        - `paths`: how many points.
        - `assets`: their dimension; by default that of `mean`, `std` or `correlation`.

        **Returns:** the points, one a row.
        """
        size = self._stated_assets if assets is None else as_count("assets", assets)
        normals = jax.random.normal(key, (as_count("paths", paths), size), real())
        return self.sized_for(1, 1, size)._points(0, normals.T).T

    def sized_for(self, dates: int, length: int, assets: int) -> Self:
        def padded(name: str, values: Array) -> Array:
            rows, columns = (1, 1, *values.shape)[-2:]
            if rows not in (1, dates) or columns not in (1, assets):
                raise ValueError(
                    f"{name} must be one number, or have shape ({assets},) by asset, "
                    f"({dates}, 1) by date or ({dates}, {assets}); got {values.shape}."
                )
            return values if rows == 1 else resized(values, length)

        fields = padded("mean", self.mean), padded("std", self.std), self._matrix_for(assets)
        return eqx.tree_at(
            lambda x: (x.mean, x.std, x.correlation), self, fields, is_leaf=lambda x: x is None
        )

    def standardization(self, date: Index, assets: int) -> Standardization:
        """From its coordinates on a date to independent standard normals."""
        mean, std = self._on_date(date, assets)
        if self.correlation is None:
            return Scaling(mean[None], 1 / std[None])
        inverse = solve_triangular(
            jnp.linalg.cholesky(self.correlation), jnp.eye(assets), lower=True
        )
        return Whitening(mean[None], (inverse / std)[None], None)

    def draw(
        self, process: Process, date: Index, pooled: Flag, draws: Draws, batch: Batch
    ) -> tuple[Float[Array, "size paths"], int]:
        used, assets = 0, process.assets
        if process.size > assets:
            state, used = Simulated(None).draw(process, date, pooled, draws, batch)
        prices = self._points(date, draws.normals(batch, used, assets))
        # Today's state must stay out of this if it can, or a vmap over spots would repeat the fit.
        return jnp.concatenate([prices, state[assets:]]) if used else prices, used + assets

    @property
    def _stated_assets(self) -> int:
        parts = self.mean, self.std, self.correlation
        columns = [x.shape[-1] for x in parts if x is not None and x.ndim]
        return next((count for count in columns if count > 1), 1)

    def _matrix_for(self, assets: int) -> Float[Array, "assets assets"] | None:
        """None for independent coordinates, which are quicker to draw and to standardise."""
        if self.correlation is None:
            return None
        as_correlation(self.correlation, assets, "the number of assets")
        enforce(definite_conditions(self.correlation, assets))
        matrix = correlation_matrix(self.correlation, assets)
        known = concrete(matrix)
        is_identity = known is not None and np.array_equal(known, np.eye(assets))
        return None if assets == 1 or is_identity else as_array("correlation", matrix, 2)

    def _points(self, date: Index, normals: Float[Array, "assets paths"]) -> Array:
        mean, std = self._on_date(date, len(normals))
        if self.correlation is not None:
            normals = matmul(jnp.linalg.cholesky(self.correlation), normals)
        return self._prices(mean[:, None] + std[:, None] * normals)

    def _on_date(self, date: Index, assets: int) -> tuple[Array, Array]:
        def row(values: Array) -> Array:
            rows = jnp.atleast_2d(values)
            return jnp.broadcast_to(pick(rows, date if len(rows) > 1 else 0), assets)

        return row(self.mean), row(self.std)


class LogNormal(Gaussian):
    """Log prices that are jointly normal. `Hermite` on log prices is orthonormal under it.

    `LogNormal.covering(model, contract)` chooses the arguments for you.

    **Arguments:**

    - `mean`: of each log price: a number, one an asset, or shaped (dates, assets) or (dates, 1).
    - `std`: its standard deviation, in the same forms.
    - `correlation`: of the log prices: one number for all pairs, or a positive definite matrix.
    """

    __init__ = Gaussian.__init__

    coordinates: ClassVar[Features] = LogPrices()

    def _prices(self, coordinates: Array) -> Array:
        return jnp.exp(coordinates)


class Normal(Gaussian):
    """Prices that are jointly normal. It suits `Bachelier` and `HullWhite`.

    `Normal.covering(model, contract)` chooses the arguments for you.

    **Arguments:**

    - `mean`: of each price: one number, one an asset, or of shape (dates, assets) or (dates, 1).
    - `std`: its standard deviation, in the same forms.
    - `correlation`: of the prices: one number for all pairs, or a positive definite matrix.
    """

    __init__ = Gaussian.__init__

    coordinates: ClassVar[Features] = RawPrices()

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
