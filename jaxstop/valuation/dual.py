"""Andersen and Broadie's dual bound.

The martingale is that of the policy's own value, found by inner simulation. The gap is the mean
of what a decider with foresight, charged that martingale, could gain over the policy. Inner noise
can only widen it, so it is valid for any policy.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend.chunks import SMALLEST_CHUNK, Batch, Placement
from ..backend.compilation import compiled
from ..backend.loops import fold
from ..contracts.terms import ByMode
from ..induction.bellman import bellman, has_choice
from ..induction.policy import Policy
from ..process.process import own_side
from ..process.trajectory import simulate, walk_back
from ..regression.regressor import Points
from ..sampling.bits import Seed, Seeds, derive
from ..sampling.draws import Draws
from ..sampling.samplers import Independent
from ..sampling.sobol import Sobol
from ..support.arrays import EitherArray, Index, namespace, pick, stop_gradient
from ..support.display import Rows, Summary, to_the_error
from ..support.host import numpy_unless_traced
from ..support.progress import tick
from ..support.status import Status
from .estimate import Estimate, PathSums
from .evidence import Figures
from .lower import Price
from .valuer import Valuer, path_checks, status_after


class Bounds(Summary):
    """Estimates of a lower and an upper bound on the price. `bounds` returns one.

    **Attributes:**

    - `lower`: an `Estimate` of the policy's value.
    - `upper`: an `Estimate` of the dual bound. For an `American`, both are on its finest grid, and
      this one adds twice what the grids show that exercise between dates is worth.
    - `gap`: an `Estimate` of their difference, which is the most that the policy loses.
    - `policy`: the policy that was valued.
    - `status`: why the figures are NaN or in doubt, if they are.
    """

    lower: Estimate
    upper: Estimate
    gap: Estimate
    policy: Policy
    status: Status

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """An interval that holds the true price.

        **Arguments:**

        - `confidence`: the least probability with which it does.

        **Returns:** its low and its high end.
        """
        return self.lower.interval(confidence)[0], self.upper.interval(confidence)[1]

    def _rows(self) -> Rows:
        low, high = (to_the_error(end, self.lower.stderr) for end in self.interval())
        rows = [
            ("lower", self.lower._text()),
            ("upper", self.upper._text()),
            ("gap", self.gap._text()),
            ("95% interval", f"{low} to {high}"),
        ]
        return rows + self.policy._footer(self.status)


def bracket(
    valuer: Valuer,
    price: Price,
    figures: Figures,
    seeds: Seeds,
    paths: tuple[int, int],
    progress: bool,
) -> Bounds:
    """The policy's value, and the dual bound on its other side, from outer and inner `paths`."""
    # The draws of the valuation play no part.
    valuer = dataclasses.replace(stop_gradient(valuer), draws=Draws(Independent(), seeds.outer))
    sums, checks = _duality_gap(valuer, seeds.inner, *paths, progress)
    issuer_decides = valuer.rule.terms.issuer_decides
    lower, upper, gap, status = _figures(figures, sums, checks, price.status, issuer_decides)
    return Bounds(lower, upper, gap, price.policy, status)


@numpy_unless_traced
def _figures(
    figures: Figures, sums: PathSums, checks: EitherArray, given: Status, issuer_decides: bool
) -> tuple[Estimate, Estimate, Estimate, Status]:
    xp, value = namespace(figures, sums), figures.finest or figures.value
    gain = excess = sums.estimate()
    if figures.allowance is not None:
        # The dual bounds the finest grid. Exercise between its dates can only add to that.
        allowance, noise = xp.maximum(figures.allowance.value, 0), figures.allowance.stderr
        excess = Estimate(gain.value + allowance, xp.hypot(gain.stderr, noise))
    dual_error = xp.hypot((figures.ceiling or value).stderr, gain.stderr)
    dual = Estimate(value.value + excess.value, dual_error)
    gap = Estimate(abs(excess.value), excess.stderr)
    lower, upper = (dual, value) if issuer_decides else (value, dual)
    status = given | status_after(checks, gain.value)
    return *status.guard((lower, upper, gap)), status


@compiled
def _duality_gap(
    valuer: Valuer, inner_seed: Seed, outer_paths: int, inner_paths: int, progress: bool
) -> tuple[PathSums, Array]:
    process, rule, schedule = valuer.process, valuer.rule, valuer.process.schedule
    chunks = Placement(valuer.placement.mesh, SMALLEST_CHUNK).streamed(outer_paths, 1)
    inner = dataclasses.replace(
        valuer,
        draws=Draws(Sobol(construction=None), inner_seed),
        placement=Placement(chunk_size=valuer.placement.chunk_size),
        paths=inner_paths,
    )

    def whole_state(time: Array, prices: Array, rest: Array) -> Array:
        return jnp.concatenate([prices, rest])

    def sums_of(batch: Batch) -> tuple[PathSums, Array]:
        noise = process.market.noise(valuer.draws, batch, 0, schedule.length)
        start, steps = process.start(batch.size), schedule.length
        outer = simulate(
            process, whole_state, start, noise, after=-1, steps=steps, antithetic=False
        )
        is_alive = jnp.broadcast_to(batch.valid, (steps, batch.size))
        if outer.survival is not None:
            is_alive &= jnp.cumsum(outer.survival[:, 0] == 0, 0) == 0

        def step_back(gains: ByMode, turn: Index) -> ByMode:
            date = schedule.last - 1 - turn
            seen = own_side(pick(outer, date))
            prices, rest = seen.features[: process.assets], seen.features[process.assets :]
            points = Points(rule.features(schedule.time(date), prices, rest), seen.amounts)
            decision = rule.decide(date, seen.amounts, rule.continuation(date, points))
            # Where there is no choice, the inner estimate would cancel.
            choices = jnp.broadcast_to(has_choice(decision.actions), gains.shape)
            matters = pick(is_alive, date) & choices.any(0)
            values = _inner_values(inner, date, batch, seen.features, matters)
            best = bellman(decision.actions, values + gains, rule.terms.issuer_decides).value
            passed_on = decision.actions[0].following(gains)
            gains = jnp.where(matters, best - decision.realised(values), passed_on)
            return seen.discount * seen.weight * gains

        # On the last date the policy is exact, and nothing can be gained.
        gains = jnp.zeros((rule.terms.modes, batch.size))
        if steps > 1:
            gains = fold(step_back, gains, schedule.last, steps - 1)
        if progress:
            tick("upper bound", chunks.count, gains[0, 0])
        return PathSums.of(gains[0], batch, chunks), jnp.stack(path_checks(outer))

    return chunks.sum_by_replicate(sums_of)


def _inner_values(
    inner: Valuer,
    date: Array,
    outer: Batch,
    states: Float[Array, "size outer"],
    wanted: Bool[Array, " outer"],
) -> Float[Array, "modes outer"]:
    """The policy's value after a date, from inner paths for each wanted state."""
    process, rule, chunks = inner.process, inner.rule, inner.chunks(replicates=1)
    steps, order = process.schedule.length - 1, jnp.argsort(~wanted)

    def values_at(places: Int[Array, " lanes"]) -> Float[Array, "modes lanes"]:
        """The inner paths of several states are run side by side, as one long chunk."""
        numbers = (outer.first + places) * steps + date
        seeds = jax.vmap(derive, (None, 0))(inner.draws.seed, numbers)
        start = jnp.repeat(states.at[:, places].get(mode="promise_in_bounds"), chunks.size, axis=1)

        def total(batch: Batch) -> Array:
            def noise_of(seed: Seed, step: Index) -> Array:
                draws = dataclasses.replace(inner.draws, seed=seed)
                return process.market.noise(draws, batch, 0, steps)(step)

            def noise(step: Index) -> Array:
                normals = jax.vmap(noise_of, (0, None), -2)(seeds, step)
                return normals.reshape(*normals.shape[:-2], -1)

            future = simulate(
                process, rule.features, start, noise, after=date, steps=steps, antithetic=True
            )
            values = walk_back(process, rule.step_back, future, date)
            return jnp.where(batch.valid, values.reshape(len(values), len(places), -1), 0).sum(-1)

        return chunks.sum(total) / inner.paths

    def fill(turn: Array, values: Array) -> Array:
        places = lax.dynamic_slice_in_dim(
            order, turn * chunks.room, chunks.room, allow_negative_indices=False
        )
        is_at = places[:, None] == jnp.arange(outer.size)
        return values + jnp.where(is_at, values_at(places)[:, :, None], 0).sum(1)

    nothing = jnp.zeros((rule.terms.modes, outer.size))
    return lax.fori_loop(0, -(-wanted.sum() // chunks.room), fill, nothing)
