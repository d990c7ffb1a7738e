"""The chain of a model that is simulated here."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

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

    def is_homogeneous(self) -> Bool[Array, ""]:
        """Whether every step from one date to the next follows the same law."""
        if not self.model.homogeneous or self.memory_size or len(self.dates) < 2:
            return jnp.array(False)
        return jnp.ptp(jnp.diff(self.dates)) <= 1e-6 * self.dates[-1]

    def grid(self, date: Index) -> Float[Array, " times"]:
        """The ends of the steps that lead to a date."""
        start, end = jnp.append(self.today, self.dates)[date], self.dates[date]
        inside = start + (end - start) * jnp.arange(1, self.divisions) / self.divisions
        if self.breaks:
            breaks = jnp.sort(
                jnp.concatenate([*self.model._breaks(), jnp.full(self.breaks, jnp.inf)])
            )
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
            shift = None if self.drift is None else self.drift * self.horizon_shares(end - start)
            return self._step(start, end, state, normals, signs, shift)

        if self.substeps == 1:
            state, discount = substep(market[:, None], (grid[0], grid[1], noise[0]))
        else:
            state = jnp.broadcast_to(market[:, None], (len(market), sides, market.shape[-1]))
            state, discounts = lax.scan(substep, state, (grid[:-1], grid[1:], noise))
            discount = discounts.prod(0)
        if self.drift is None:
            return Move(state, discount, None)
        shift = (self.horizon_shares(jnp.diff(grid))[:, None] * self.drift).ravel()
        along = product(shift, noise.reshape(len(shift), -1))
        return Move(state, discount, jnp.exp(-signs * along - jnp.sum(shift**2) / 2))

    def scattered_prices(
        self, share: Array | float, normals: Array
    ) -> Float[Array, "assets paths"]:
        """Today's prices, spread by this share of their deviation at the last date."""
        market = self.market_today()[:, None, None]
        end = self.dates[-1] * share**2
        ends, _ = self._step(self.today, end, market, normals, jnp.array([[1.0], [0.0]]), None)
        moved, calm, spot = ends[: self.assets, 0], ends[: self.assets, 1], market[: self.assets, 0]
        return spot * (moved / calm) if self.positive else spot + (moved - calm)

    def _step(
        self,
        start: Array,
        end: Array,
        state: Array,
        normals: Array,
        signs: Array,
        shift: Array | None,
    ) -> tuple[Array, Array]:
        """The state and the discount after a step on `signs * normals + shift`."""
        model, mix = self.model, self.mixer or (lambda normals: normals)
        shape = (len(state), len(signs), normals.shape[-1])

        @jax.jit
        def take(
            start: Array, end: Array, state: Array, normals: Array, shift: Any
        ) -> tuple[Array, Array]:
            state, normals = jnp.broadcast_to(state, shape), normals[:, None] * signs
            arrays = (state, normals if shift is None else normals + by_row(shift, normals))
            following, discount = (
                method(start, end, *arrays)
                if model.vectorized
                else each_path(functools.partial(method, start, end), *arrays)
                for method in (model.step, model.discount)
            )
            if following.shape != shape or discount.ndim > 2:
                raise ValueError(
                    f"{type(model).__name__}.step must return a state of shape {shape[:1]}, and "
                    f"discount one number; got {following.shape[:-2]} and {discount.shape[:-2]}."
                )
            return following, discount

        def stay(start: Array, end: Array, state: Array, *_: Any) -> tuple[Array, Array]:
            return jnp.broadcast_to(state, shape), jnp.ones(jax.eval_shape(take, *inputs)[1].shape)

        # A step of no length is never asked of the model: its derivative would hold 1 / sqrt(0).
        inputs = (start, end, state, mix(normals), None if shift is None else mix(shift))
        return lax.cond(end > start, take, stay, *inputs)
