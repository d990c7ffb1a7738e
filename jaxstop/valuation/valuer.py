"""Follow a policy along fresh paths."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..chain.chain import Chain, Move
from ..chain.problem import Problem
from ..chain.trajectory import Observation, observe, run_forward, walk_back
from ..induction.policy import Policy
from ..sampling.bits import Seed, Seeds
from ..sampling.chunks import Batch, Chunks, Placement
from ..sampling.samplers import Sampler
from ..support.arrays import Index
from ..support.checks import Condition, Status


class Valuer(eqx.Module):
    """A policy, a problem to value it on, and how the paths are made."""

    problem: Problem
    policy: Policy
    seeds: Seeds
    drift: Array | None
    sampler: Sampler
    control: bool = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    placement: Placement = eqx.field(static=True)

    def chunks(self, chain: Chain, replicates: int) -> Chunks:
        inputs, functions = self.policy._surfaces.frame.centre, self.policy._surfaces.coefficients
        # A gradient keeps as much again, and must see the same chunks as its price.
        width = 2 * max(chain.width(inputs.shape[-1]), functions.shape[-1] // 16)
        return self.placement.chunks(self.paths, width, replicates, self.sampler.unit)

    def check_sizes(self, chain: Chain) -> None:
        policy = self.policy
        for what, fitted, given in (
            ("assets", policy.assets, chain.assets),
            ("numbers in its state", policy.state_size, chain.size),
            ("positions of the holder", policy._rights.modes, chain.rights.modes),
        ):
            if fitted != given:
                raise ValueError(
                    f"policy was fitted for {fitted} {what}, but this model and contract have "
                    f"{given}. Fit a policy for them."
                )

    def status(self, failures: Array, result: Array) -> Status:
        """Causes come before their symptoms. `failures` totals `path_failures`."""
        on_paths = [
            ("the payoff was NaN or infinite on some path", failures[0] > 0),
            ("the state or the features were NaN or infinite on some path", failures[1] > 0),
        ]
        at_last = (
            "a basis function or a discount factor was NaN, or the result overflowed",
            ~jnp.isfinite(result).all(),
        )
        inputs = Status.of([*self.problem.conditions(), matching_dates(self.problem, self.policy)])
        return inputs | Status.flagging(on_paths) | self.policy.status | Status.flagging([at_last])

    def follow(
        self,
        chain: Chain,
        start: Array,
        seed: Seed,
        batch: Batch,
        *,
        origin: Index = -1,
        differentiable: bool = False,
    ) -> tuple[Array, Array, Observation]:
        """Each mode's cash flows after `origin`, discounted to it; the decisions; the paths."""

        def record(date: Index, move: Move) -> Observation:
            return observe(chain, self.policy._features, date, move, differentiable)

        steps = len(chain.dates) - (not isinstance(origin, int))
        walk = chain.walk(self.sampler, seed, batch, 0, steps)
        seen = run_forward(
            chain, record, start, walk, origin=origin, steps=steps, sides=1 + self.control
        )
        values, exercised = walk_back(
            chain, self.policy._rule(chain.rights).step_back, seen, origin
        )
        return values, exercised, seen


def matching_dates(problem: Problem, policy: Policy) -> Condition:
    return Condition(
        "the contract's dates must be those that the policy was fitted on: fit again",
        lambda xp, dates, fitted: xp.all(abs(dates - fitted) <= 1e-5 * fitted[-1]),
        (problem.dates, policy.dates),
    )


def path_failures(seen: Observation) -> Array:
    totals = jnp.stack([seen.payoff.sum(), seen.features.sum()])
    return (~jnp.isfinite(totals)).astype(totals.dtype)
