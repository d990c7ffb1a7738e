"""The value of a policy on fresh paths: a lower bound on the price."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..chain.chain import Chain
from ..chain.trajectory import Observation, first_side
from ..induction.methods import Method
from ..induction.policy import Policy
from ..sampling.chunks import Batch
from ..support.arrays import frozen, select
from ..support.checks import Status
from ..support.compilation import compiled
from ..support.display import Rows, numbers
from ..support.kernels import kernel
from ..support.progress import tick
from .estimate import Estimate, Tally
from .valuer import Valuer, path_failures


class Price(Estimate):
    """The out-of-sample value of a policy, and what happened on its paths.

    `european` is exercise on the last date alone and `premium` is the rest, on the same paths.
    `exercise_probability` has one entry a date and carries no derivative.
    """

    european: Estimate
    premium: Estimate
    exercise_probability: Float[Array, "..."]
    policy: Policy
    status: Status

    @property
    def method(self) -> Method:
        return self.policy.method

    @property
    def below_european(self) -> Bool[Array, "..."]:
        """Whether the policy does significantly worse than never exercising early."""
        rounding = 1e-5 * jnp.abs(self.european.value)
        return self.premium.value < -3.5 * self.premium.stderr - rounding

    def _rows(self) -> Rows:
        rows = [
            ("value", self._text()),
            ("European", self.european._text()),
            ("early-exercise premium", self.premium._text()),
            ("exercise by date", numbers(np.round(self.exercise_probability, 4))),
        ]
        if self.below_european.any():
            rows.append(("warning", "below the European value: the policy is poor, so refit it"))
        return rows + self.policy._footer(self.status)


@compiled
def lower_bound(valuer: Valuer, extrapolate: bool, progress: bool) -> Price:
    chain = valuer.problem.chain(valuer.drift)
    valuer.check_sizes(chain)
    chunks, seed = valuer.chunks(chain, valuer.sampler.replicates), valuer.seeds.valuation

    # Reverse mode simulates each chunk again instead of keeping every path.
    @jax.checkpoint
    def tally(batch: Batch) -> tuple[Tally, Array, Array]:
        start = chain.start(batch.size)
        values, exercised, seen = valuer.follow(chain, start, seed, batch, differentiable=True)
        value = chain.rights.price(values) if extrapolate else values[0]
        european, exercises = _replay(chain, seen, exercised, batch)
        figures = jnp.stack([value, european, value - european])
        return Tally.of(figures, batch, chunks.unit), exercises, path_failures(seen)

    def visit(batch: Batch) -> tuple[Tally, Array, Array]:
        if progress:
            tick("price", chunks.count, batch.first)
        return tally(batch)

    totals, exercises, failures = chunks.sum_by_replicate(visit)
    figures = totals.estimate(chunks)
    status = valuer.status(frozen(failures).sum(0), figures.value)
    value, european, premium = (select(jax.tree.map(status.guard, figures), k) for k in range(3))
    probability = status.guard(frozen(exercises).sum(0) / chunks.paths)
    return Price(value.value, value.stderr, european, premium, probability, valuer.policy, status)


def _replay(chain: Chain, seen: Observation, exercised: Array, batch: Batch) -> tuple[Array, Array]:
    """Each path's European payoff, and the weight of the paths that exercise on each date."""
    rights = chain.rights

    def advance(
        carry: tuple[Array, Array], date: Array, factors: tuple[Array, Array], acts: Array
    ) -> tuple:
        positions, discount = carry
        step_discount, weight = (first_side(factor) for factor in factors)
        positions *= frozen(weight)
        acting = jnp.where(acts, positions, 0)
        # Values move back through these linear maps, so weights move on through their transposes.
        onward = jax.linear_transpose(
            lambda x: (rights.after_holding(x), rights.after_exercise(date, x)), positions
        )
        (positions,) = onward((positions - acting, acting))
        return (positions, discount * step_discount * weight), acting.sum()

    def body(carry: tuple[Array, Array], inputs: tuple[Array, Observation, Array]) -> tuple:
        date, seen, acts = inputs
        return kernel(advance, carry, date, (seen.discount, seen.weight), acts)

    positions = jnp.zeros(exercised.shape[1:]).at[0].set(batch.valid)
    inputs = (jnp.arange(len(exercised)), seen, exercised)
    exercises: Array
    (_, discount), exercises = lax.scan(body, (positions, jnp.ones(batch.size)), inputs)
    return discount * seen.payoff[-1, 0], frozen(exercises)
