"""Greeks from one policy."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..backend.chunks import Batch, Chunks
from ..backend.gradients import pathwise_gradient
from ..backend.staging import Staged
from ..core.simulation import Simulation
from ..models.model import Model
from ..problem import has_scalar_spot, movable
from ..results.greeks import Greeks
from ..results.status import Status
from ..samplers.sampler import REPLICATES
from ..support.arrays import namespace, stop_gradient
from ..support.derivatives import JUMP_MESSAGE, undifferentiable
from ..support.host import numpy_unless_traced
from ..support.progress import tick
from ..support.types import EitherArray, Scalar
from .diagnostics import KnownToday, PathMeans, doubts
from .gamma import gamma_sums
from .options import Options
from .path_sums import from_replicates
from .setup import FittedContract
from .sharing import for_each_valuation
from .valuation import CHECKS, Valuation, status_after


class _Sums(eqx.Module):
    """Totals over the paths of each replicate."""

    figures: Array
    delta: Array
    theta: Array
    parameters: list[Array]
    untouched: Array
    checks: Array
    chunks: Chunks = eqx.field(static=True)


class GreekSums(eqx.Module):
    """Each of the `Greeks` by name, as totals over the paths of each replicate."""

    sums: dict[str, PyTree]
    status: Status
    chunks: Chunks = eqx.field(static=True)


def greek_sums(
    book: Sequence[FittedContract], jumps: Sequence[Scalar], options: Options
) -> list[GreekSums]:
    moves = [movable(fitted.problem) for fitted in book]
    cases = [
        undifferentiable((fitted.valuation, staged, parameters))
        for fitted, (staged, parameters, _) in zip(book, moves, strict=True)
    ]
    slopes = for_each_valuation(_differentiate, cases, options.progress)
    bumped = [
        (valuation, sums.untouched, options.seeds.bump)
        for (valuation, *_), (sums, _) in zip(cases, slopes, strict=True)
    ]
    gammas = for_each_valuation(gamma_sums, bumped, options.progress, lambda counts, *_: counts)
    return [
        _named(fitted, structure, *found, gamma, own_jumps)
        for fitted, (*_, structure), found, gamma, own_jumps in zip(
            book, moves, slopes, gammas, jumps, strict=True
        )
    ]


def _named(
    fitted: FittedContract,
    structure: jax.tree_util.PyTreeDef,
    sums: _Sums,
    known: KnownToday,
    gamma: Array,
    jumps: Scalar,
) -> GreekSums:
    """Tell delta, vega and rho from a flat list of derivatives. `structure` is the model's."""
    problem, policy, _, given = fitted
    assert isinstance(problem.model, Model)
    slopes = jax.tree.unflatten(structure, sums.parameters)
    slopes = jax.vmap(problem.model._through_calibration, axis_size=len(sums.theta))(slopes)
    vega, rho = jax.vmap(problem.model._vega_and_rho, axis_size=len(sums.theta))(slopes)
    sums = dataclasses.replace(sums, delta=jax.vmap(problem.model._delta)(slopes, sums.delta))
    is_scalar = has_scalar_spot(problem.model)
    return _totals(sums, known, gamma, slopes, vega, rho, is_scalar, jumps, given, policy.status)


@numpy_unless_traced
def greeks_from(totals: GreekSums) -> Greeks:
    return _means(totals)


def _means(totals: GreekSums) -> Greeks:
    figures = jax.tree.map(lambda sums: from_replicates(sums, totals.chunks), totals.sums)
    return Greeks(**totals.status.guard(figures), policy=None, status=totals.status)


@numpy_unless_traced
def total_greeks(book: list[GreekSums], positions: EitherArray, by_contract: Status) -> Greeks:
    """Those of the positions together, on the same paths."""
    xp = namespace(book, positions)
    sums = jax.tree.map(lambda *x: (xp.stack(x, -1) * positions).sum(-1), *(x.sums for x in book))
    status = jax.tree.map(lambda flags: flags.any(0), by_contract)
    return _means(GreekSums(sums, status, book[0].chunks))


def _differentiate(
    valuation: Valuation, moved: Staged, parameters: list[Array], progress: bool
) -> tuple[_Sums, KnownToday]:
    """The first derivatives, which are the price's own."""
    base, chunks = valuation.process, valuation.chunks(REPLICATES)
    assert isinstance(base.market, Simulation)
    shift = base.market.girsanov_shift

    def values(batch: Batch, inputs: PyTree, bumps: Array) -> tuple[Array, PyTree]:
        process = moved(*inputs).with_grids(base.terms.grids)
        process = process.with_numeraire(base.numeraire).with_importance(shift)
        moved_valuation = dataclasses.replace(valuation, process=process)
        state, account, totals = moved_valuation.follow(batch, bumps)
        figures = jnp.where(batch.valid, PathMeans.on_paths(state, account, valuation), 0)
        return figures[0], (stop_gradient(figures).sum(-1), totals[:, CHECKS], totals[:, :CHECKS])

    def sums_of(batch: Batch) -> _Sums:
        inputs, bumps = (parameters, jnp.zeros(())), jnp.zeros((base.assets, batch.size))
        (figures, untouched, checks), (slopes, theta), deltas = pathwise_gradient(
            functools.partial(values, batch), inputs, bumps, valuation.bands is not None
        )
        if progress:
            tick("greeks", chunks.count, theta)
        return _Sums(figures, deltas.sum(-1), theta, slopes, untouched, checks, chunks)

    return chunks.sum_by_replicate(sums_of), KnownToday.of(valuation)


@numpy_unless_traced
def _totals(
    sums: _Sums,
    known: KnownToday,
    gamma: EitherArray,
    slopes: PyTree,
    vega: EitherArray | None,
    rho: EitherArray | None,
    is_scalar: bool,
    jumps: EitherArray,
    given: Status,
    policy: Status,
) -> GreekSums:
    delta, gamma = sums.delta, (gamma + gamma.swapaxes(1, 2)) / 2
    totals = {
        "price": sums.figures[:, 0],
        "delta": delta[:, 0] if is_scalar else delta,
        "gamma": gamma[:, 0, 0] if is_scalar else gamma,
        "vega": vega,
        "rho": rho,
        "theta": sums.theta,
        "sensitivities": slopes,
    }
    status = Status.flagging({JUMP_MESSAGE: jumps > 0}) | given
    status |= status_after(sums.checks, sums.figures, policy)
    figures = PathMeans.of(from_replicates(sums.figures, sums.chunks))
    status = status.doubting(doubts(figures, known, sums.chunks.paths))
    return GreekSums(totals, status, sums.chunks)
