"""Where pseudo regression places its points."""

import abc
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from ..chain.chain import Chain
from ..chain.simulated import SimulatedChain
from ..sampling.bits import Seed
from ..sampling.chunks import Batch, Chunks
from ..sampling.samplers import Independent, Sampler
from ..support.arrays import Index, Numbers, as_array, real
from ..support.checks import NON_NEGATIVE, POSITIVE, Checked, Domain, as_count
from ..support.kernels import kernel
from .features import Features, LogPrices, RawPrices
from .surface import Frame


class Measure(Checked):
    @abc.abstractmethod
    def draw(
        self,
        chain: SimulatedChain,
        date: Index,
        pooled: Any,
        sampler: Sampler,
        seed: Seed,
        batch: Batch,
    ) -> tuple[Float[Array, "size paths"], int]:
        """States for a date, or for all dates if `pooled`, and how many dimensions they took."""

    @property
    def varies_by_date(self) -> bool:
        return False


def dispersed_start(
    chain: Chain, dispersion: Array | None, sampler: Sampler, seed: Seed, batch: Batch
) -> tuple[Float[Array, "size paths"], int]:
    start = chain.start(batch.size)
    if dispersion is None or not isinstance(chain, SimulatedChain):
        return start, 0
    factors = chain.model.factors
    prices = chain.scattered_prices(dispersion, sampler.normals(seed, batch, 0, factors, factors))
    return start.at[: chain.assets].set(prices), factors


class Simulated(Measure):
    """The law of the model's own paths: on each date, or mixed over dates if one sample serves all.

    Paths start spread by `dispersion` times the prices' deviation at the last date. It suits
    any model and memory, but no basis is orthonormal under it, so the Gram matrix comes from
    the sample.
    """

    dispersion: Float[Array, "..."] | None

    def __init__(self, dispersion: Numbers | None = 0.3) -> None:
        self.dispersion = None if dispersion is None else as_array("dispersion", dispersion)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"dispersion": NON_NEGATIVE}

    def draw(
        self,
        chain: SimulatedChain,
        date: Index,
        pooled: Any,
        sampler: Sampler,
        seed: Seed,
        batch: Batch,
    ) -> tuple[Float[Array, "size paths"], int]:
        start, used = dispersed_start(chain, self.dispersion, sampler, seed, batch)
        steps = len(chain.dates) - 1
        uniform = ndtr(sampler.normals(seed, batch, used, 1, used + 1)[0])
        last = jnp.where(pooled, jnp.floor(uniform * steps), date)
        walk = chain.walk(sampler, seed, batch, used + 1, steps)

        def advance(step: Array, state: Array) -> Array:
            return jnp.where(
                step <= last, chain.move(step, state, walk(step), 1).state[:, 0], state
            )

        state = lax.fori_loop(0, jnp.where(pooled, steps, date + 1), advance, start)
        return state, used + 1 + steps * chain.draws_per_step


class Gaussian(Measure):
    """Independent normals in some coordinates of the prices; other state is `Simulated`."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean = as_array("mean", mean, 2)
        self.std = as_array("std", std, 2)

    @property
    @abc.abstractmethod
    def coordinates(self) -> Features: ...

    @abc.abstractmethod
    def _prices(self, coordinates: Array) -> Array: ...

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"std": POSITIVE}

    @property
    def varies_by_date(self) -> bool:
        return any(x.ndim == 2 and len(x) > 1 for x in (self.mean, self.std))

    def sample(self, key: Array, *, paths: Any, assets: Any = None) -> Float[Array, "paths assets"]:
        """Independent draws, for `conditional_expectation`."""
        assets = (
            max(self.mean.size, self.std.size) if assets is None else as_count("assets", assets)
        )
        mean, std = self._on_date(0, 1, assets)
        normals = jax.random.normal(key, (as_count("paths", paths), assets), real())
        return self._prices(mean + std * normals)

    def frame(self, date: Index, dates: int, assets: int) -> Frame:
        mean, std = self._on_date(date, dates, assets)
        return Frame(mean[None], 1 / std[None])

    def draw(
        self,
        chain: SimulatedChain,
        date: Index,
        pooled: Any,
        sampler: Sampler,
        seed: Seed,
        batch: Batch,
    ) -> tuple[Float[Array, "size paths"], int]:
        state, used = chain.start(batch.size), 0
        if chain.size > chain.assets:
            state, used = Simulated(None).draw(chain, date, pooled, sampler, seed, batch)
        mean, std = self._on_date(date, len(chain.dates), chain.assets)
        normals = sampler.normals(seed, batch, used, chain.assets, used + chain.assets)
        prices = kernel(
            lambda m, s, z: self._prices(m[:, None] + s[:, None] * z), mean, std, normals
        )
        return jnp.concatenate([prices, state[chain.assets :]]), used + chain.assets

    def _on_date(self, date: Index, dates: int, assets: int) -> tuple[Array, Array]:
        def row(name: str, values: Array) -> Array:
            rows, columns = jnp.atleast_2d(values).shape
            if rows not in (1, dates) or columns not in (1, assets):
                raise ValueError(
                    f"{name} must be one number, or have shape ({assets},) by asset, "
                    f"({dates}, 1) by date or ({dates}, {assets}); got {values.shape}."
                )
            return jnp.broadcast_to(values, (dates, assets))[date]

        return row("mean", self.mean), row("std", self.std)


class LogNormal(Gaussian):
    """Log prices that are independent normals. `Hermite` on log prices is orthonormal under it.

    `mean` and `std` are numbers, one an asset, or arrays of shape (dates, assets) or (dates, 1).
    """

    __init__ = Gaussian.__init__

    @property
    def coordinates(self) -> Features:
        return LogPrices()

    def _prices(self, coordinates: Array) -> Array:
        return jnp.exp(coordinates)


class Normal(Gaussian):
    """As `LogNormal`, for the prices themselves. It suits `Bachelier` and `HullWhite`."""

    __init__ = Gaussian.__init__

    @property
    def coordinates(self) -> Features:
        return RawPrices()

    def _prices(self, coordinates: Array) -> Array:
        return coordinates


def measure_prices(
    measure: Measure, chain: SimulatedChain, paths: int
) -> Float[Array, "dates assets paths"]:
    """Prices drawn from each date's measure, on fixed draws."""
    batch, seed = Chunks(paths, paths).batch(0), jnp.zeros(2, jnp.uint32)

    def on_date(date: Array) -> Array:
        state, _ = measure.draw(chain, date, chain.is_homogeneous(), Independent(), seed, batch)
        return state[: chain.assets]

    return lax.map(on_date, jnp.arange(len(chain.dates)))
