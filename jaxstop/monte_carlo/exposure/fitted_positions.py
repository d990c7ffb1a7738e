"""Fit the contracts that need a regression, and set them on the steps of the scenarios."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...backend.batches import form_of
from ...backend.executables import no_dry_run
from ...backend.loops import padded_length
from ...contracts.delivery import Delivery
from ...core.calendar import calendar_of
from ...core.process import Process
from ...core.schedule import schedule_of
from ...core.simulation import Simulation
from ...defaults.method_for_values import WIDE_DISPERSION, method_for_values
from ...methods.method import Method
from ...problem import Problem
from ...results.status import Status
from ...support.arrays import namespace, stop_gradient, to_device
from ...support.host import distinct, entries_of, numpy_call, numpy_unless_traced, resized
from ...support.types import EitherArray
from ..books import shared_lengths, step_ends
from ..options import Options
from ..setup import FittedContract, fitted_contracts
from ..valuation import Valuation
from .fit_derivative import fit_derivative
from .position import Itinerary, Position
from .scenarios import Link

# Each length of a fit is a program to compile, and so is its derivative. Up to this many dates,
# padding costs less than that.
_TIERS = (1, 224)


class Candidate(NamedTuple):
    """A contract that needs a regression."""

    problem: Problem
    delivery: Delivery | None
    link: Link
    owner: int  # its place in the book

    @property
    def settled_times(self) -> list[Array]:
        """The lists of times at which it decides or pays, or sets what it will pay."""
        return [self.problem.dates, *([] if self.delivery is None else [self.delivery.times])]

    @property
    def needed_times(self) -> list[Array]:
        """Those at which it must see the prices."""
        observations = self.problem.terms.observations
        return [*self.settled_times, *([] if observations is None else [observations])]


class Plan(NamedTuple):
    """A contract with idle dates for its fit, the times of its steps, and their padded number."""

    candidate: Candidate
    steps: Float[Array, " steps"]
    length: int
    links: tuple[Link, ...]  # of all the contracts of its kind


def planned(candidates: Sequence[Candidate], watched: Float[Array, " watched"]) -> list[Plan]:
    """Contracts of one kind are padded alike, so that they share their programs."""
    kinds: dict[tuple[type, type, int], list[Candidate]] = {}
    for own in candidates:
        kind = type(own.problem.terms), type(own.delivery), len(own.link.rows)
        kinds.setdefault(kind, []).append(own)
    return [plan for alike in kinds.values() for plan in _planned_alike(alike, watched)]


def _planned_alike(alike: Sequence[Candidate], watched: Array) -> list[Plan]:
    own_lengths = shared_lengths([max(map(len, own.settled_times)) for own in alike])
    dates = [_with_watched([own.problem.dates], watched) for own in alike]
    steps = [_with_watched([*x.needed_times, *_barrier_steps(x.problem)], watched) for x in alike]
    fit_lengths = shared_lengths(list(map(len, dates)), _TIERS)
    links = tuple(dict.fromkeys(own.link for own in alike))
    length, plans = padded_length(max(map(len, steps))), []
    for own, own_length, own_dates, fit_length, own_steps in zip(
        alike, own_lengths, dates, fit_lengths, steps, strict=True
    ):
        problem = own.problem.padded(own_length).with_idle_dates(own_dates, fit_length)
        delivery = own.delivery and own.delivery.padded(own_length)
        plans.append(
            Plan(own._replace(problem=problem, delivery=delivery), own_steps, length, links)
        )
    return plans


def _with_watched(lists: Sequence[Array], watched: Array) -> Float[Array, " times"]:
    """These times, and the watched ones up to their last."""
    own, _ = distinct(stop_gradient(lists))
    times, _ = distinct([own, numpy_call(np.minimum, watched, entries_of(own, -1))])
    # Rounding may make two dates one, and there must still be room for both.
    return resized(times, max(len(times), *map(len, lists)))


def _barrier_steps(problem: Problem) -> list[Array]:
    """A continuous barrier is followed over the steps that its price takes."""
    if not problem.terms.payoff.continuous_barriers():
        return []
    process = stop_gradient(problem.valuation)
    assert isinstance(process.market, Simulation)
    with no_dry_run():
        return [step_ends(process.market, process.schedule)]


class FittedPosition(NamedTuple):
    position: Position
    problem: Problem
    valuation: Valuation
    status: Status

    def with_fit_derivative(self, paths: int) -> Position:
        position, valuation = self.position, self.valuation
        if position.rule.by_date is None:
            return position
        dispersion = to_device(np.array(WIDE_DISPERSION))
        derivative = fit_derivative(
            valuation.process, position.rule, valuation.draws, dispersion, paths
        )
        return dataclasses.replace(position, derivative=derivative)


def fitted_positions(
    plans: Sequence[Plan],
    sizes: Float[Array, " contracts"],
    grid: Float[Array, " steps"],
    watched: Float[Array, " watched"],
    method: Method | None,
    options: Options,
) -> list[FittedPosition]:
    problems, count = [plan.candidate.problem for plan in plans], len(plans)
    methods = [method or method_for_values(stop_gradient(x.fitting), count) for x in problems]
    bar, quiet = "fit" if options.progress else None, options._replace(progress=False)
    fitted = fitted_contracts(problems, methods, [None] * count, quiet, bar)
    return [_placed(*pair, sizes, grid, watched) for pair in zip(plans, fitted, strict=True)]


def _placed(
    plan: Plan, fitted: FittedContract, sizes: Array, grid: Array, watched: Array
) -> FittedPosition:
    (problem, delivery, link, owner), (_, policy, valuation, status) = plan.candidate, fitted
    own = valuation.process
    calendar = calendar_of(
        stop_gradient(problem.contract.schedule(problem.model)), plan.steps, plan.length
    )
    settled = stop_gradient(plan.candidate.settled_times)
    position = Position(
        Process(own.market, own.terms, schedule_of(plan.steps, plan.length), calendar=calendar),
        dataclasses.replace(valuation.rule, terms=own.terms, calendar=own.calendar),
        policy._numeraire,
        delivery,
        _itinerary(plan.steps, grid, policy.dates, settled, watched, plan.length),
        plan.links,
        to_device(np.int32(plan.links.index(link))),
        to_device(np.int32(owner)),
        entries_of(sizes, np.int32(owner)),
    )
    return FittedPosition(position, problem, valuation, Status.joined([status, policy.status]))


@numpy_unless_traced
def _itinerary(
    steps: EitherArray,
    grid: EitherArray,
    dates: EitherArray,
    settled: Sequence[EitherArray],
    watched: EitherArray,
    length: int,
) -> Itinerary:
    xp, extra = namespace(steps, grid, dates, settled, watched), (0, length - len(steps))

    def places(times: EitherArray, among: EitherArray) -> Array:
        return xp.searchsorted(among, times, side="right") - 1

    counts = xp.append(xp.diff(steps) > 0, True)  # Of equal steps, only the last.
    numbers = places(steps, dates)
    numbers = xp.where(counts & (dates[numbers] == steps), numbers, -1)
    is_visited = counts & xp.isin(steps, xp.concatenate([*settled, watched]))
    return Itinerary(
        xp.pad(places(steps, grid), extra),
        xp.pad(numbers, extra, constant_values=-1),
        xp.pad(is_visited, extra),
        places(watched, steps),
        xp.less_equal(watched, steps[-1]),
    )


def stacked_alike(positions: Sequence[Position]) -> tuple[Position, ...]:
    """One position for all those that differ only in the values of their arrays."""
    kinds: dict[Hashable, list[Position]] = {}
    for position in positions:
        kinds.setdefault(form_of(position), []).append(position)
    return tuple(map(_stacked, kinds.values()))


def _stacked(alike: list[Position]) -> Position:
    """Empty positions pad their number, so that one more contract seldom needs a new program."""
    first, no_steps = alike[0], to_device(np.int32(-1))
    empty = eqx.tree_at(lambda own: own.process.schedule.last, first, no_steps)
    alike = alike + [empty] * (padded_length(len(alike)) - len(alike))

    def stack(*leaves: PyTree) -> PyTree:
        return _stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return jax.tree.map(stack, *alike)


@numpy_unless_traced
def _stack(arrays: Sequence[EitherArray]) -> Array:
    return namespace(arrays).stack(arrays)
