"""Greeks from one policy."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend.chunks import Batch, Chunks
from ..backend.compilation import compiled
from ..backend.gradients import pathwise_gradient
from ..induction.policy import Policy
from ..models.model import Model
from ..process.problem import Problem
from ..process.process import Process
from ..process.simulated import Simulation
from ..sampling.bits import Seed
from ..sampling.samplers import REPLICATES, independent_normals, tabulated_normals
from ..support.arrays import EitherArray, Scalar, inner, select, to_device
from ..support.derivatives import JUMP_MESSAGE, undifferentiable
from ..support.display import Rows, Summary
from ..support.host import numpy_unless_traced
from ..support.progress import tick
from ..support.staging import Staged, example, stage
from ..support.status import Status
from .estimate import Estimate, from_replicates
from .valuer import Valuer, status_after

# Gamma's bump, as a share of each price's standard deviation on the last date.
_BUMP = 0.1
_BUMP_PATHS = 256
# A normal's standard deviation over its median absolute deviation.
_DEVIATION_PER_MEDIAN = 1.48
# A bump under this share of the price would be lost in rounding, and the next share stands in.
_LEAST_BUMP, _FALLBACK_BUMP = 1e-5, 1e-3


class Greeks(Summary):
    """The price and its derivatives, each an `Estimate`. `greeks` returns one.

    **Attributes:**

    - `price`: the policy's value on the same paths.
    - `delta`, `gamma`: per unit of price; a vector and a matrix if the spot is a vector.
    - `vega`, `rho`: per unit, shifting a curve in parallel. None if the model has no `volatility`
      or no `rate`.
    - `theta`: per year of time passing.
    - `sensitivities`: shaped like the model, with an `Estimate` in place of each parameter.
    - `policy`: the policy that was valued.
    - `status`: why the figures are NaN, if they are.
    """

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate | None
    rho: Estimate | None
    theta: Estimate
    sensitivities: PyTree
    policy: Policy
    status: Status

    def _rows(self) -> Rows:
        names = ("price", "delta", "gamma", "vega", "rho", "theta")
        figures = [(name, getattr(self, name)) for name in names]
        rows = [(name, figure._text()) for name, figure in figures if figure is not None]
        return rows + self.policy._footer(self.status)


class _Sums(eqx.Module):
    """Totals over the paths of each replicate."""

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    parameters: list[Array]
    checks: Array
    chunks: Chunks = eqx.field(static=True)


def sensitivities(
    problem: Problem,
    valuer: Valuer,
    policy: Policy,
    given: Status,
    jumps: Scalar,
    bump_seed: Seed,
    progress: bool,
) -> Greeks:
    model = problem.model
    assert isinstance(model, Model)
    arrays, others = eqx.partition(model, eqx.is_inexact_array)
    parameters, structure = jax.tree.flatten(arrays)

    def moved(parameters: list[Array], elapsed: Scalar) -> Process:
        return problem.moved(
            eqx.combine(jax.tree.unflatten(structure, parameters), others), elapsed
        )

    staged, opening = stage(moved, parameters, example()), to_device(problem.terms.opening)
    valuer, staged, parameters = undifferentiable((valuer, staged, parameters))
    sums = _differentiate(valuer, staged, parameters, opening, bump_seed, progress)
    slopes = jax.tree.unflatten(structure, sums.parameters)
    vega, rho = jax.vmap(model._vega_and_rho, axis_size=len(sums.price))(slopes)
    is_scalar = np.ndim(getattr(model, "spot", 0.0)) == 0 and model.assets == 1
    figures, status = _figures(sums, slopes, vega, rho, is_scalar, jumps, given, policy.status)
    return Greeks(**figures, policy=policy, status=status)


@compiled
def _differentiate(
    valuer: Valuer,
    moved: Staged,
    parameters: list[Array],
    opening: Array,
    bump_seed: Seed,
    progress: bool,
) -> _Sums:
    """First derivatives are the price's own. Gamma differences delta across a bump of all
    prices at once, in random directions, so the whole matrix costs two more gradients."""
    base = valuer.process
    assert isinstance(base.market, Simulation)
    chunks, assets, shift = valuer.chunks(REPLICATES), base.assets, base.market.girsanov_shift
    bump = _bump(base.market, base)

    def values(inputs: PyTree, bumps: Array, batch: Batch) -> tuple[Array, Array]:
        process = moved(*inputs).with_importance(shift)
        start = process.start(batch.size) + jnp.pad(bumps, ((0, base.size - assets), (0, 0)))
        ledger = dataclasses.replace(valuer, process=process).follow(batch, start, opening)
        return jnp.where(batch.valid, ledger.value, 0), ledger.by_date[:, 1:]

    def sums_of(batch: Batch) -> _Sums:
        signs = jnp.where(independent_normals(bump_seed, batch.indices, 0, assets) > 0, 1.0, -1.0)

        def gradient(side: Array) -> PyTree:
            inputs, bumps = (parameters, jnp.zeros(())), side * bump[:, None] * signs
            return pathwise_gradient(functools.partial(values, batch=batch), inputs, bumps)

        value, checks, (slopes, theta), deltas = lax.map(gradient, jnp.array([0.0, 1.0, -1.0]))
        gamma = inner(deltas[1] - deltas[2], signs) / (2 * bump)
        if progress:
            tick("greeks", chunks.count, value)
        return _Sums(
            value[0], deltas[0].sum(-1), gamma, theta[0], select(slopes, 0), checks, chunks
        )

    return chunks.sum_by_replicate(sums_of)


@numpy_unless_traced
def _figures(
    sums: _Sums,
    slopes: PyTree,
    vega: EitherArray | None,
    rho: EitherArray | None,
    is_scalar: bool,
    jumps: EitherArray,
    given: Status,
    policy: Status,
) -> tuple[dict[str, PyTree], Status]:
    delta, gamma = sums.delta, (sums.gamma + sums.gamma.swapaxes(1, 2)) / 2
    totals = {
        "price": sums.price,
        "delta": delta[:, 0] if is_scalar else delta,
        "gamma": gamma[:, 0, 0] if is_scalar else gamma,
        "vega": vega,
        "rho": rho,
        "theta": sums.theta,
        "sensitivities": slopes,
    }
    status = Status.flagging({JUMP_MESSAGE: jumps > 0}) | given
    status |= status_after(sums.checks, sums.price, policy)
    return status.guard(jax.tree.map(lambda x: from_replicates(x, sums.chunks), totals)), status


def _bump(market: Simulation, process: Process) -> Float[Array, " assets"]:
    spot = market.today()[: market.assets]
    normals = tabulated_normals(market.factors, _BUMP_PATHS)
    prices = market.dispersed_prices(process.schedule, _BUMP, normals)
    # The median ignores jumps.
    moves = jnp.sort(jnp.abs(prices - spot[:, None]), 1)
    bump = _DEVIATION_PER_MEDIAN * moves[:, _BUMP_PATHS // 2]
    fallback = _FALLBACK_BUMP * jnp.where(spot == 0, 1, jnp.abs(spot))
    return jnp.where(bump > _LEAST_BUMP * jnp.abs(spot), bump, fallback)
