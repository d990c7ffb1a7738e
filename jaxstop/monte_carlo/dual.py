"""What a decider with foresight could collect, if charged a martingale for it.

Any martingale gives a valid bound, and noise in it can only widen the bound. There are two here.
Andersen and Broadie's is that of the policy's own value, from inner paths that run to the end.
The other is that of the fitted values, from inner paths of one step. It costs only as much as
there are dates, but loses the fit's error where the first loses its square.

Where both parties decide, each gets foresight in turn while the other keeps to the policy. The
holder's result then lies above the value of the game, and the issuer's below it.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend.chunks import SMALLEST_CHUNK, Batch, Placement
from ..backend.compilation import compiled
from ..backend.loops import fold
from ..contracts.action import ByMode
from ..core.bellman import Decision, bellman, has_choice
from ..core.process import Observation, own_side
from ..core.trajectory import simulate, walk_back
from ..regression.solvers.regressor import Points
from ..samplers.bits import Seed, derive
from ..samplers.draws import Draws
from ..samplers.sobol import Sobol
from ..support.arrays import pick
from ..support.progress import tick
from ..support.types import Index
from .path_sums import PathSums
from .valuation import Valuation, path_checks

# For each party that decides, and each mode.
Gains = Float[Array, "deciders modes outer"]


class DualPaths(NamedTuple):
    outer: int
    inner: int
    nested: bool  # whether the inner ones run to the end


@compiled
def dual_sums(
    valuation: Valuation, inner_seed: Seed, paths: DualPaths, progress: bool
) -> tuple[PathSums, Array]:
    """For each decider its bound, or if nested its gain over the policy; and `path_checks`."""
    process, rule, schedule = valuation.process, valuation.rule, valuation.process.schedule
    chunks = Placement(valuation.placement.mesh, SMALLEST_CHUNK).streamed(paths.outer, 1)
    inner = dataclasses.replace(
        valuation,
        draws=Draws(Sobol(construction=None), inner_seed),
        placement=Placement(chunk_size=valuation.placement.chunk_size),
        paths=paths.inner,
    )
    gains_on = _over_the_policy if paths.nested else _over_the_fit

    def whole_state(time: Array, prices: Array, rest: Array) -> Array:
        return jnp.concatenate([prices, rest])

    def sums_of(batch: Batch) -> tuple[PathSums, Array]:
        noise = process.market.noise(valuation.draws, batch, 0, schedule.length)
        start, steps = process.start(batch.size), schedule.length
        outer = simulate(
            process, whole_state, start, noise, after=-1, steps=steps, antithetic=False
        )
        is_alive = jnp.broadcast_to(batch.valid, (steps, batch.size))
        if outer.survival is not None:
            is_alive &= jnp.cumsum(outer.survival[:, 0] == 0, 0) == 0

        def step_back(gains: Gains, turn: Index) -> Gains:
            date = schedule.last - 1 - turn
            seen = own_side(pick(outer, date))
            prices, rest = seen.features[: process.assets], seen.features[process.assets :]
            points = Points(rule.features(schedule.time(date), prices, rest), seen.amounts)
            decision = rule.decide(date, seen.amounts, rule.continuation(date, points))
            starts = _Starts(date, batch, seen.features, pick(is_alive, date))
            return jnp.stack(list(map(seen.carried_back, gains_on(inner, starts, decision, gains))))

        # On the last date the policy is exact, and nothing can be gained.
        gains = jnp.zeros((len(rule.terms.deciders), rule.terms.modes, batch.size))
        if steps > 1:
            gains = fold(step_back, gains, schedule.last, steps - 1)
        if not paths.nested:
            apart = dataclasses.replace(inner.draws, seed=derive(inner_seed, -1))
            today = _Starts(jnp.int32(-1), batch, start, batch.valid)
            gains += _inner_values(dataclasses.replace(inner, draws=apart), today, nested=False)
        if progress:
            tick("upper bound", chunks.count, gains[0, 0, 0])
        return PathSums.of(gains[:, 0], batch, chunks), jnp.stack(path_checks(outer))

    return chunks.sum_by_replicate(sums_of)


class _Starts(NamedTuple):
    """The states on a date of a chunk of outer paths, and from which inner paths are wanted."""

    date: Array
    outer: Batch
    states: Float[Array, "size outer"]
    wanted: Bool[Array, " outer"]


def _over_the_policy(
    inner: Valuation, starts: _Starts, decision: Decision, later: Gains
) -> Iterator[ByMode]:
    """What foresight gains from a date on, given what it gains `later`."""
    # Where there is no choice, the inner estimate would cancel.
    is_open = jnp.broadcast_to(has_choice(decision.actions), decision.value.shape)
    matters = starts.wanted & is_open.any(0)
    values = _inner_values(inner, starts._replace(wanted=matters), nested=True)
    for decider, gains in zip(inner.rule.terms.deciders, later, strict=True):
        best = bellman(decision.left_to(decider), values + gains).value
        passed_on = decision.actions[0].following(gains)
        yield jnp.where(matters, best - decision.realised(values), passed_on)


def _over_the_fit(
    inner: Valuation, starts: _Starts, decision: Decision, later: Gains
) -> Iterator[ByMode]:
    values = _inner_values(inner, starts, nested=False)
    for decider, worths in zip(inner.rule.terms.deciders, values + later, strict=True):
        yield bellman(decision.left_to(decider), worths).realised(worths) - decision.value


def _inner_values(inner: Valuation, starts: _Starts, nested: bool) -> Float[Array, "modes outer"]:
    """After a date: the policy's value, or the mean of the next date's fitted value."""
    process, rule, chunks = inner.process, inner.rule, inner.chunks(replicates=1)
    date, outer, states, wanted = starts
    dates, order = max(process.schedule.length - 1, 1), jnp.argsort(~wanted)
    steps = dates if nested else 1

    def step_back(date: Index, seen: Observation, later: ByMode) -> ByMode:
        return rule.step_back(date, seen, later) if nested else rule.fitted_step_back(date, seen)

    def values_at(places: Int[Array, " lanes"]) -> Float[Array, "modes lanes"]:
        """The inner paths of several states are run side by side, as one long chunk."""
        numbers = (outer.first + places) * dates + date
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
            values = walk_back(process, step_back, future, date)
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
