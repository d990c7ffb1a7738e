"""Greeks from one policy."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..chain.pilots import fixed_normals
from ..chain.simulated import SimulatedChain
from ..induction.policy import Policy
from ..sampling.chunks import Batch
from ..sampling.samplers import REPLICATES, independent_normals
from ..support.arrays import inner, select
from ..support.checks import Status
from ..support.compilation import compiled
from ..support.derivatives import JUMP_MESSAGE
from ..support.display import Rows, Summary
from ..support.progress import tick
from .estimate import Estimate, from_replicates
from .valuer import Valuer, path_failures

# Gamma's bump, as a share of each price's deviation at the last date.
_BUMP = 0.1


class Greeks(Summary):
    """The price and its derivatives, each an `Estimate`.

    Vega and rho are per unit and shift a curve in parallel; they are None if the model has no
    `volatility` or `rate`. Theta is per year of time passing. `sensitivities` is shaped like
    the model, with an `Estimate` of the derivative in place of each parameter.
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate | None
    rho: Estimate | None
    theta: Estimate
    sensitivities: Any
    policy: Policy
    status: Status

    def _rows(self) -> Rows:
        names = ("price", "delta", "gamma", "vega", "rho", "theta")
        figures = [(name, getattr(self, name)) for name in names]
        rows = [(name, figure._text()) for name, figure in figures if figure is not None]
        return rows + self.policy._footer(self.status)


@compiled
def sensitivities(valuer: Valuer, jumps: Array, progress: bool) -> Greeks:
    """First derivatives are the price's own. Gamma differences delta across a bump of all
    prices at once, in random directions, so the whole matrix costs two more gradients."""
    problem, today = valuer.problem, jnp.zeros(())
    base = problem.simulated_chain(valuer.drift)
    valuer.check_sizes(base)
    chunks, assets = valuer.chunks(base, REPLICATES), base.assets
    seed, bump_seed, bump = valuer.seeds.valuation, valuer.seeds.bump, _bump(base)

    def total(inputs: tuple[Any, Array, Array], batch: Batch) -> tuple[Array, Array]:
        model, today, shift = inputs
        chain = dataclasses.replace(problem, model=model).simulated_chain(valuer.drift, today)
        start = chain.start(batch.size).at[:assets].add(shift)
        values, _, seen = valuer.follow(chain, start, seed, batch, differentiable=True)
        return jnp.where(batch.valid, chain.rights.price(values), 0).sum(), path_failures(seen)

    def tally(batch: Batch) -> PyTree:
        signs = jnp.where(independent_normals(bump_seed, batch.indices, 0, assets) > 0, 1.0, -1.0)

        def gradient(side: Array) -> PyTree:
            inputs = (problem.model, today, side * bump[:, None] * signs)
            return eqx.filter_value_and_grad(total, has_aux=True)(inputs, batch)

        (value, failures), (model, theta, deltas) = lax.map(gradient, jnp.array([0.0, 1.0, -1.0]))
        gamma = inner(deltas[1] - deltas[2], signs) / (2 * bump)
        if progress:
            tick("greeks", chunks.count, value)
        sums = (value[0], deltas[0].sum(-1), (gamma + gamma.T) / 2, theta[0], select(model, 0))
        return sums, failures.sum(0)

    (value, delta, gamma, theta, model), failures = chunks.sum_by_replicate(tally)
    if not jnp.ndim(getattr(problem.model, "spot", 0.0 if assets == 1 else delta[0])):
        delta, gamma = delta[:, 0], gamma[:, 0, 0]
    vega, rho = jax.vmap(base.model._vega_and_rho, axis_size=len(value))(model)
    status = Status.flagging([(JUMP_MESSAGE, jumps > 0)]) | valuer.status(failures.sum(0), value)
    figures = jax.tree.map(
        lambda sums: jax.tree.map(status.guard, from_replicates(sums, chunks)),
        {
            "price": value,
            "delta": delta,
            "gamma": gamma,
            "vega": vega,
            "rho": rho,
            "theta": theta,
            "sensitivities": model,
        },
    )
    return Greeks(**figures, policy=valuer.policy, status=status)


def _bump(chain: SimulatedChain) -> Array:
    spot = chain.market_today()[: chain.assets]
    prices = chain.scattered_prices(_BUMP, fixed_normals(0, chain.model.factors, 256))
    # The median ignores jumps; 1.48 turns it into a normal's deviation.
    bump = 1.48 * jnp.median(jnp.abs(prices - spot[:, None]), 1)
    return jnp.where(
        bump > 1e-5 * jnp.abs(spot), bump, jnp.where(spot == 0, 1e-3, 1e-3 * jnp.abs(spot))
    )
