"""Andersen and Broadie's upper bound.

The martingale is that of the policy's own value, found by inner simulation. The bound is the
policy's value plus the mean of what a holder with foresight, charged that martingale, could
gain over the policy. Inner noise can only raise it, so it is valid for any policy.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..chain.chain import Move
from ..chain.trajectory import first_side, observe, run_forward
from ..induction.policy import Policy
from ..sampling.bits import Seed, derive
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
    inner = dataclasses.replace(
        valuer,
        sampler=Sobol(construction=None),
        control=True,
        paths=inner_paths,
        placement=Placement(chunk_size=valuer.placement.chunk_size),
    )
    inner_chunks = inner.chunks(chain, replicates=1)
    outer_chunks = Placement(valuer.placement.mesh, SMALLEST_CHUNK).chunks(outer_paths, 1)
    outer_seed, inner_seed = valuer.seeds.outer, valuer.seeds.inner

    def continuation(date: Array, state: Array, seed: Seed) -> Array:
        def total(batch: Batch) -> Array:
            start = jnp.broadcast_to(state[:, None], (len(state), batch.size))
            values, _, _ = inner.follow(chain, start, seed, batch, origin=date)
            return jnp.where(batch.valid, values, 0).sum(-1)

        return inner_chunks.sum(total) / inner_paths

    def path_gap(path: tuple[Array, ...]) -> Array:
        number, *by_date = path

        def step_back(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
            date, state, payoff, factor, exercised, matters = inputs

            def with_choice() -> Array:
                values = continuation(date, state, derive(derive(inner_seed, number), date))
                hold = rights.after_holding(values)
                take = payoff + rights.after_exercise(date, values)
                followed = jnp.where(exercised, take, hold)
                by_holding = hold - followed + rights.after_holding(later)
                by_taking = take - followed + rights.after_exercise(date, later)
                return jnp.maximum(by_holding, jnp.where(rights.allowed(date), by_taking, -jnp.inf))

            # Where nothing is paid nobody exercises, and the inner estimate would cancel.
            gain = lax.cond(matters, with_choice, lambda: rights.after_holding(later))
            return factor * gain, None

        inputs = (jnp.arange(dates), *by_date)
        return lax.scan(step_back, jnp.zeros(rights.modes), inputs, reverse=True)[0][0]

    def record(date: Index, move: Move) -> tuple[Array, ...]:
        seen = observe(chain, valuer.policy._features, date, move)
        payoff = first_side(seen.payoff)
        factor = jnp.broadcast_to(first_side(seen.discount * seen.weight), payoff.shape)
        exercised = rule.choose(date, seen.features, seen.payoff).exercise[:, 0]
        return move.state[:, 0], payoff, factor, exercised, path_failures(seen)

    def tally(batch: Batch) -> tuple[Tally, Array]:
        walk = chain.walk(Independent(), outer_seed, batch, 0, dates)
        *by_date, failures = run_forward(chain, record, chain.start(batch.size), walk, steps=dates)
        _, payoffs, factors, _ = by_date
        alive = (jnp.cumsum(factors == 0, 0) == 0) & batch.valid
        matters = (alive & (payoffs > 0)).at[-1].set(False)
        paths = [jnp.moveaxis(x, -1, 0) for x in (batch.indices, *by_date, matters)]
        gaps = lax.map(path_gap, tuple(paths)) if dates > 1 else jnp.zeros(batch.size)
        if progress:
            tick("upper bound", outer_chunks.count, gaps[0])
        return frozen((Tally.of(gaps, batch), failures.sum(0)))

    totals, failures = outer_chunks.sum_by_replicate(tally)
    gap = totals.estimate(outer_chunks)
    return gap, valuer.status(failures[0], gap.value)
