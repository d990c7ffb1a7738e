"""From a book and its markets to an exposure."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...backend.chunks import Chunks
from ...contracts.collateral import Collateral
from ...contracts.seasoned import age_of
from ...defaults import budgets
from ...defaults.smoothness import jumps_in
from ...methods.method import Method
from ...models.model import Model
from ...results.estimate import Estimate
from ...results.exposure import Contributions, ErrorSources, Exposure
from ...results.status import Status
from ...samplers.sampler import REPLICATES
from ...support.arrays import as_array, is_traced, namespace, stop_gradient
from ...support.derivatives import first_order, undifferentiable
from ...support.host import distinct, numpy_unless_traced
from ...support.maths import safe_divide
from ...support.types import TIME_ROUNDING, EitherArray, Scalar
from ..options import Options
from ..path_sums import from_replicates
from ..price import once_differentiable
from .allocation import contributions
from .derivatives import changes
from .fitted_positions import FittedPosition, fitted_positions, planned, stacked_alike
from .netted_flows import CouponWeights, NettedFlows, buckets_of, deposits_of, netted
from .netting_set import NettingSet, Valued, valued
from .profiles import Profiles, by_path, profiles_of
from .scenarios import ScenarioGenerator, places_among
from .sorting import SortedBook

_NO_DERIVATIVE = (
    "An exposure has no derivative in its times, its quantile, a margin period or a contract's "
    "dates, since it jumps where they pass each other. Differentiate in the other numbers alone."
)
_NO_DERIVATIVE_OF_PARTS = (
    "The contracts' contributions have no derivative. Leave out allocate=True where you "
    "differentiate an exposure."
)
# The scenarios of a chunk are only streamed through, so they may be this many times as large as
# the arrays that stay in cache.
_STREAMED_SHARE = 16


class Request(NamedTuple):
    """What a user asks of an exposure."""

    times: Float[Array, " times"]
    quantile: Scalar
    collateral: Collateral | None
    method: Method | None
    paths: int
    keep_paths: bool
    allocate: bool
    options: Options


def exposure_of(
    model: Model, contracts: SortedBook, sizes: Float[Array, " contracts"], request: Request
) -> Exposure:
    """`model` holds the models of all the contracts."""
    period = None if request.collateral is None else request.collateral.margin_period
    undifferentiable(
        [request.times, request.quantile, period, contracts.given_times], _NO_DERIVATIVE
    )
    book, coupons, fitted, status = _netting_set(model, contracts, sizes, request)
    fixed, chunks = stop_gradient(book), _chunks(book, request)
    found, misses = valued(fixed, chunks, request.options.progress)
    profiles = profiles_of(found, misses, stop_gradient(request.quantile), status, chunks)
    figures, status, kept = profiles.figures, profiles.status, found
    if is_traced((book, [own.position for own in fitted])):
        figures, kept = _with_derivatives(book, fitted, found, profiles, chunks, request.keep_paths)
    positive, negative, potential = figures
    result = Exposure(
        request.times,
        positive,
        negative,
        potential,
        request.quantile,
        status,
        _errors=profiles.errors,
    )
    if request.keep_paths:
        values, collateral, discounts = by_path(kept, chunks, status)
        result = dataclasses.replace(
            result, values=values, collateral=collateral, discounts=discounts
        )
    if request.allocate:
        undifferentiable((book, [own.position for own in fitted]), _NO_DERIVATIVE_OF_PARTS)
        sums = contributions(fixed, stop_gradient(coupons), found, chunks, len(sizes))
        parts, errors = _parts(sums, chunks, status)
        result = dataclasses.replace(
            result,
            contributions=Contributions(parts.value, parts.stderr, request.times),
            _errors=profiles.errors | {"contributions": errors},
        )
    return result


def _netting_set(
    model: Model, contracts: SortedBook, sizes: Array, request: Request
) -> tuple[NettingSet, list[CouponWeights], list[FittedPosition], Status]:
    """Its positions carry no derivative."""
    tables = [linear.coupons for linear in contracts.linear]
    buckets = [buckets_of(*stop_gradient((x.periods, x.is_floating))) for x in tables]
    period = None if request.collateral is None else request.collateral.margin_period
    dates = _dates_by_age(contracts, [own.dates for own in buckets])
    watched = _watched(dates, *stop_gradient((request.times, period)))
    deposits = [deposits_of(own.periods, watched) for own in buckets]
    plans = planned(contracts.candidates, watched)
    today = as_array("today", [0], 1)
    grid, _ = distinct([today, watched, *(x.fixings for x in deposits), *(x.steps for x in plans)])
    generator, status = ScenarioGenerator.of(model, grid, request.options.seeds)

    flows, coupons = [], []
    for linear, own, running in zip(contracts.linear, buckets, deposits, strict=True):
        net, weights = netted(linear.coupons, own, sizes, linear.forecasts)
        fixing_steps = places_among(grid, running.fixings)
        flows.append(NettedFlows(linear.bonds, linear.link, own.dates, net, running, fixing_steps))
        coupons.append(weights)
    fitted = fitted_positions(plans, sizes, grid, watched, request.method, request.options)
    positions = stacked_alike(stop_gradient([own.position for own in fitted]))
    steps = places_among(grid, watched)
    book = NettingSet(generator, watched, steps, tuple(flows), positions, request.collateral)
    status = Status.joined([*contracts.statuses, status, *(own.status for own in fitted)])
    return book, coupons, fitted, status


def _dates_by_age(contracts: SortedBook, of_coupons: Sequence[Array]) -> dict[float, Array]:
    lists = collections.defaultdict(list)
    for linear, dates in zip(contracts.linear, of_coupons, strict=True):
        lists[linear.age].append(dates)
    for own in contracts.candidates:
        lists[age_of(own.problem.contract)] += own.needed_times
    return {age: distinct(stop_gradient(own))[0] for age, own in lists.items()}


@numpy_unless_traced
def _watched(
    dates: Mapping[float, EitherArray], times: EitherArray, margin_period: EitherArray | None
) -> Array:
    """A time that rounding alone sets apart from some dates comes just before them all.

    The dates of a seasoned contract were rounded while they counted from its start.
    """
    xp = namespace(dates, times, margin_period)
    if margin_period is not None:
        times = xp.concatenate([times, xp.maximum(times - margin_period, 0)])
    earliest = xp.full_like(times, xp.inf)
    for age, own in dates.items():
        rounding = TIME_ROUNDING * (times + age)
        nearest = own[xp.minimum(xp.searchsorted(own, times - rounding), len(own) - 1)]
        earliest = xp.minimum(earliest, xp.where(abs(nearest - times) <= rounding, nearest, xp.inf))
    return xp.where(xp.isfinite(earliest), earliest, times)


def _chunks(book: NettingSet, request: Request) -> Chunks:
    widths = [flows.width for flows in book.flows]
    widths += [x.process.schedule.times.shape[-1] * x.process.terms.modes for x in book.positions]
    width = (book.generator.width + max(widths)) // _STREAMED_SHARE + 1
    return request.options.placement.streamed(request.paths, width, REPLICATES)


def _with_derivatives(
    book: NettingSet,
    fitted: Sequence[FittedPosition],
    found: Valued,
    profiles: Profiles,
    chunks: Chunks,
    keeps_paths: bool,
) -> tuple[list[Estimate], Valued]:
    paths = budgets.fit_derivative_paths(len(fitted))
    positions = stacked_alike([own.with_fit_derivative(paths) for own in fitted])
    zeros = changes(
        dataclasses.replace(book, positions=positions), profiles.band, chunks, keeps_paths
    )
    for own in fitted:
        zeros = once_differentiable(
            zeros, lambda x: tuple(jax.tree.leaves(x)), own.problem, jumps_in
        )
    # A book with nothing to fit has kinks too, and so no second derivative.
    (above, below, rise), on_paths = jax.tree.map(
        lambda x: first_order(x, jnp.zeros(()), []), zeros
    )
    slopes = [above / chunks.paths, below / chunks.paths, safe_divide(rise, profiles.density)]
    pairs = zip(profiles.figures, profiles.status.guard(slopes), strict=True)
    figures = [Estimate(figure.value + slope, figure.stderr) for figure, slope in pairs]
    return figures, found if on_paths is None else jax.tree.map(jnp.add, found, on_paths)


@numpy_unless_traced
def _parts(sums: EitherArray, chunks: Chunks, status: Status) -> tuple[Estimate, ErrorSources]:
    no_bias = namespace(sums).zeros_like(sums[0])
    return status.guard(from_replicates(sums, chunks)), ErrorSources.of(sums, chunks.paths, no_bias)
