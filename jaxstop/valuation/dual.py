"""Andersen and Broadie's upper bound.

The martingale is that of the policy's own value, found by inner simulation. The bound is the
policy's value plus the mean of what a holder with foresight, charged that martingale, could
gain over the policy. Inner noise can only raise it, so it is valid for any policy.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..chain.chain import Chain, Move
from ..chain.trajectory import first_side, observe, run_forward
from ..induction.policy import Policy
from ..sampling.bits import derive
from ..sampling.chunks import SMALLEST_CHUNK, Batch, Placement
from ..sampling.samplers import Independent
from ..sampling.sobol import Sobol
from ..support.arrays import Index, frozen
from ..support.checks import Status
from ..support.compilation import compiled
from ..support.display import Rows, Summary, to_the_error
from ..support.progress import tick
from .estimate import Estimate, Tally
from .valuer import Valuer, path_failures


class Bounds(Summary):
    """Estimates of a lower and an upper bound on the price, and of the gap between them."""

    lower: Estimate
    upper: Estimate
    gap: Estimate
    policy: Policy
    status: Status

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """An interval that holds the true price with at least this confidence."""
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


@compiled
def duality_gap(
    valuer: Valuer, outer_paths: int, inner_paths: int, progress: bool
) -> tuple[Estimate, Status]:
    chain = valuer.problem.chain(valuer.drift)
    rights, dates = chain.rights, len(chain.dates)
    rule = valuer.policy._rule(rights)
    chunks = Placement(valuer.placement.mesh, SMALLEST_CHUNK).chunks(outer_paths, 1)

    def record(date: Index, move: Move) -> tuple[Array, ...]:
        seen = observe(chain, valuer.policy._features, date, move)
        payoff = first_side(seen.payoff)
        factor = jnp.broadcast_to(first_side(seen.discount * seen.weight), payoff.shape)
        exercised = rule.choose(date, seen.features, seen.payoff).exercise[:, 0]
        return move.state[:, 0], payoff, factor, exercised, path_failures(seen)

    def step_back(batch: Batch, later: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        date, states, payoff, factor, exercised, matters = inputs
        values = _continuation_values(valuer, chain, inner_paths, date, batch, states, matters)
        hold = rights.after_holding(values)
        take = payoff + rights.after_exercise(date, values)
        followed = jnp.where(exercised, take, hold)
        by_holding = hold - followed + rights.after_holding(later)
        by_taking = take - followed + rights.after_exercise(date, later)
        is_allowed = rights.allowed(date)[:, None]
        best = jnp.maximum(by_holding, jnp.where(is_allowed, by_taking, -jnp.inf))
        return factor * jnp.where(matters, best, rights.after_holding(later)), None

    def tally(batch: Batch) -> tuple[Tally, Array]:
        walk = chain.walk(Independent(), valuer.seeds.outer, batch, 0, dates)
        *by_date, failures = run_forward(chain, record, chain.start(batch.size), walk, steps=dates)
        _, payoffs, factors, _ = by_date
        alive = (jnp.cumsum(factors == 0, 0) == 0) & batch.valid
        # Where nothing is paid nobody exercises, and the inner estimate would cancel.
        matters = (alive & (payoffs > 0)).at[-1].set(False)
        gaps = jnp.zeros((rights.modes, batch.size))
        if dates > 1:
            inputs = (jnp.arange(dates), *by_date, matters)
            gaps, _ = lax.scan(functools.partial(step_back, batch), gaps, inputs, reverse=True)
        if progress:
            tick("upper bound", chunks.count, gaps[0, 0])
        return frozen((Tally.of(gaps[0], batch), failures.sum(0)))

    totals, failures = chunks.sum_by_replicate(tally)
    gap = totals.estimate(chunks)
    return gap, valuer.status(failures[0], gap.value)


def _continuation_values(
    valuer: Valuer,
    chain: Chain,
    paths: int,
    date: Array,
    outer: Batch,
    states: Float[Array, "size outer"],
    wanted: Bool[Array, " outer"],
) -> Float[Array, "modes outer"]:
    """The policy's value after a date, from `paths` inner paths for each wanted state."""
    placement = Placement(chunk_size=valuer.placement.chunk_size)
    inner = dataclasses.replace(
        valuer, sampler=Sobol(construction=None), control=True, paths=paths, placement=placement
    )
    chunks = inner.chunks(chain, replicates=1)
    lanes, order = chunks.lanes, jnp.argsort(~wanted)

    def value(place: Array) -> Array:
        seed = derive(derive(valuer.seeds.inner, outer.first + place), date)
        start = jnp.broadcast_to(states[:, place, None], (len(states), chunks.size))

        def total(batch: Batch) -> Array:
            values, _, _ = inner.follow(chain, start, seed, batch, origin=date)
            return jnp.where(batch.valid, values, 0).sum(-1)

        return chunks.sum(total) / paths

    def fill(turn: Array, values: Array) -> Array:
        places = lax.dynamic_slice_in_dim(order, turn * lanes, lanes)
        return values.at[:, places].set(jax.vmap(value, out_axes=1)(places))

    nothing = jnp.zeros((chain.rights.modes, outer.size))
    return lax.fori_loop(0, -(-wanted.sum() // lanes), fill, nothing)
