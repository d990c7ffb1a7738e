"""The chain of a model that is simulated here."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..models.correlation import Mixer
from ..models.model import Model
from ..sampling.bits import Seed
from ..sampling.chunks import Batch
from ..sampling.samplers import Sampler, Walk
from ..support.arrays import Index, Scalar, by_row, each_path, product, safe_divide, safe_sqrt
from .chain import Chain, Move


class SimulatedChain(Chain):
    """Between dates it takes `divisions` equal steps, cut again at up to `breaks` times.

    A `drift` shifts the draws by that many deviations over the whole horizon, and the
    likelihood ratio of each step undoes the shift.
    """

    model: Model
    mixer: Mixer | None
    today: Scalar
    drift: Float[Array, " factors"] | None
    divisions: int = eqx.field(static=True)
    breaks: int = eqx.field(static=True)

    @property
    def substeps(self) -> int:
        return self.divisions + self.breaks

    @property
    def draws_per_step(self) -> int:
        return self.substeps * self.model.factors

    @property
    def positive(self) -> bool:
        return self.model.positive

    def market_today(self) -> Float[Array, " size"]:
        return jnp.asarray(self.model.initial_state(), self.dates.dtype)

    def walk(self, sampler: Sampler, seed: Seed, batch: Batch, first: int, steps: int) -> Walk:
        return sampler.walk(seed, batch, first, (steps, self.substeps, self.model.factors))

    def grid(self, date: Index) -> Float[Array, " times"]:
        """The ends of the steps that lead to a date."""
        start, end = jnp.append(self.today, self.dates)[date], self.dates[date]
        inside = start + (end - start) * jnp.arange(1, self.divisions) / self.divisions
        if self.breaks:
            breaks = jnp.sort(jnp.concatenate([*self.model._breaks(), jnp.full(self.breaks, jnp.inf)]))
            upcoming = lax.dynamic_slice_in_dim(breaks, jnp.sum(breaks <= start), self.breaks)
            inside = jnp.sort(jnp.append(inside, jnp.where(upcoming < end, upcoming, end)))
        return jnp.concatenate([start[None], inside, end[None]])

    def horizon_shares(self, lengths: Array) -> Array:
        """Each step's part of one deviation over the whole horizon."""
        return lax.stop_gradient(safe_sqrt(safe_divide(lengths, self.dates[-1])))

    def move_market(self, date: Index, market: Array, noise: Array, sides: int) -> Move:
        signs = jnp.array([1.0, -1.0][:sides])[:, None]
        grid = self.grid(date)

        def substep(state: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            start, end, normals = inputs
            normals = self._mixed(normals)[:, None] * signs
            if self.drift is not None:
                normals += by_row(self._mixed(self.drift * self.horizon_shares(end - start)), normals)
            return self._step(start, end, state, normals)

        state = jnp.broadcast_to(market[:, None], (len(market), sides, market.shape[-1]))
        if self.substeps == 1:
            state, discount = substep(state, (grid[0], grid[1], noise[0]))
        else:
            state, discounts = lax.scan(substep, state, (grid[:-1], grid[1:], noise))
            discount = discounts.prod(0)
        if self.drift is None:
            return Move(state, discount, None)
        shift = (self.horizon_shares(jnp.diff(grid))[:, None] * self.drift).ravel()
        along = product(shift, noise.reshape(len(shift), -1))
        return Move(state, discount, jnp.exp(-signs * along - jnp.sum(shift**2) / 2))

    def scattered_prices(self, share: Array | float, normals: Array) -> Float[Array, "assets paths"]:
        """Today's prices, spread by this share of their deviation at the last date."""
        market = self.market_today()[:, None, None]
        normals = self._mixed(normals)[:, None] * jnp.array([[1.0], [0.0]])
        state = jnp.broadcast_to(market, (len(market), *normals.shape[1:]))
        ends, _ = self._step(self.today, self.dates[-1] * share**2, state, normals)
        moved, calm, spot = ends[: self.assets, 0], ends[: self.assets, 1], market[: self.assets, 0]
        return spot * (moved / calm) if self.positive else spot + (moved - calm)

    def _mixed(self, normals: Array) -> Array:
        return normals if self.mixer is None else self.mixer(normals)

    def _step(self, start: Array, end: Array, state: Array, normals: Array) -> tuple[Array, Array]:
        # A step of no length is never asked of the model: its derivative would hold 1 / sqrt(0).
        moves = end > start
        end = jnp.where(moves, end, start + 1e-3)

        def apply(method: Callable[..., Array]) -> Array:
            if self.model.vectorized:
                return method(start, end, state, normals)
            return each_path(lambda *path: method(start, end, *path), state, normals)

        following = apply(self.model.step)
        if following.shape != state.shape:
            raise ValueError(
                f"{type(self.model).__name__}.step must return a state of shape "
                f"{state.shape[:1]}; got {following.shape[:-2]}."
            )
        return jnp.where(moves, following, state), jnp.where(moves, apply(self.model.discount), 1)
