"""Fit a contract's policy, or check one that is given, and set up the paths to value it on."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ..backend.comparisons import Bands, jumping_functions, sites_of
from ..backend.compilation import compiled
from ..contracts.richardson import extrapolation
from ..contracts.seasoned import Seasoned
from ..core.market import PILOT_PATHS
from ..core.process import Process
from ..defaults import budgets
from ..defaults.importance import girsanov_shift
from ..defaults.smoothness import counts_crossings, extrapolates_at_a_corner, jumps_in
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..problem import Problem
from ..results.policy import DATE_TOLERANCE, Policy
from ..results.status import Status
from ..samplers.independent import Independent
from ..support.arrays import concrete, stop_gradient, with_array_leaves
from ..support.checks import Condition, require_type
from ..support.derivatives import traced_reals
from ..support.types import EitherArray, Scalar
from .ageing import aged
from .draws import check_draws, draws_for, path_count
from .fitting import FittedPolicy, Unfitted, fitted_policies
from .gamma import time_to_jumps
from .margins import bands_from
from .options import Options
from .valuation import Valuation


class FittedContract(NamedTuple):
    problem: Problem
    policy: Policy
    valuation: Valuation
    status: Status  # of all that the user gave


def fitted_contract(
    problem: Problem, method: Method | Quadrature | None, policy: object, options: Options
) -> FittedContract:
    return fitted_contracts([problem], [method], [policy], options)[0]


def fitted_contracts(
    problems: Sequence[Problem],
    methods: Sequence[Method | Quadrature | None],
    policies: Sequence[object],
    options: Options,
    bar: str | None = None,
) -> list[FittedContract]:
    """Each has a method or a policy, or takes the default. `bar` labels one bar for all fits."""
    if any(x is not None and y is not None for x, y in zip(methods, policies, strict=True)):
        raise ValueError("Give method, to fit a policy, or policy, to value one; not both.")
    settled = [_settled(options, problem.valuation) for problem in problems]
    corners = [extrapolates_at_a_corner(problem) for problem in problems]
    unfitted = {
        number: Unfitted(problem, methods[number], corners[number])
        for number, problem in enumerate(problems)
        if policies[number] is None or _is_over(problem)
    }
    fitted = dict(
        zip(unfitted, fitted_policies(list(unfitted.values()), options, bar), strict=True)
    )
    for number, problem in enumerate(problems):
        if number not in fitted:
            fitted[number] = FittedPolicy(_checked(policies[number], problem))
    return [
        _ready_to_value(problem, fitted[number], corners[number], settled[number])
        for number, problem in enumerate(problems)
    ]


def _is_over(problem: Problem) -> bool:
    return isinstance(problem.contract, Seasoned) and problem.contract.is_over


def _settled(options: Options, process: Process) -> Options:
    """With the number of paths filled in, and checked against any that are given."""
    if not process.market.can_simulate:
        reduces_variance = bool(options.control or options.importance)
        check_draws(process, options.sampler or Independent(), reduces_variance)
        options = options._replace(sampler=Independent(), control=False, importance=False)
    usual = budgets.valuation_paths(process)
    return options._replace(paths=path_count(process, "valuation", options.paths, usual))


def _ready_to_value(
    problem: Problem, fitted: FittedPolicy, has_corner: EitherArray, options: Options
) -> FittedContract:
    (policy, shift), (_, placement, _, paths, sampler, control, importance) = fitted, options
    assert paths is not None
    process = problem.valuation.with_grids(policy._terms.grids).with_numeraire(policy._numeraire)
    status = Status.of([_matching_dates(problem, policy)], problem.status)
    if policy.method.importance if importance is None else importance:
        shift = girsanov_shift(stop_gradient(process)) if shift is None else shift
        process = process.with_importance(shift)
    sampler = sampler or policy.method.sampler
    valuation = Valuation(
        process,
        stop_gradient(policy._rule(process.terms, process.schedule.length)),
        draws_for(problem, sampler, options.seeds.valuation),
        placement,
        extrapolation(process.terms.grids, has_corner),
        policy.method.control if control is None else control,
        paths,
        sampler.replicates,
    )
    return FittedContract(problem, policy, valuation, status)


def counting_crossings(fitted: FittedContract, for_greeks: bool = False) -> FittedContract:
    """Ready for a derivative through the contract's jumps, if one may be taken."""
    problem = fitted.problem
    if not (for_greeks or traced_reals(problem.valuation)) or not counts_crossings(problem):
        return fitted
    if concrete(jumps := jumps_in(problem)) == 0:
        return fitted
    bands, time = _bands(stop_gradient(fitted.valuation), jumps)
    valuation = dataclasses.replace(fitted.valuation, bands=bands, time_to_jumps=time)
    return fitted._replace(valuation=valuation)


@compiled
def _bands(valuation: Valuation, jumps: Scalar) -> tuple[list[Bands], Scalar]:
    process, pilot = valuation.process, dataclasses.replace(valuation, control=False)
    start, noise = process.start(PILOT_PATHS), process.market.pilot_noise(PILOT_PATHS, 1.0)
    *_, events = pilot.walk(start, noise, jnp.ones(PILOT_PATHS, bool), measures=True)
    found = map(bands_from, events, map(sites_of, jumping_functions(process.terms)))
    bands = [own._replace(widths=jumps * own.widths) for own in found]
    return bands, time_to_jumps(process, events, bands)


def _checked(policy: object, problem: Problem) -> Policy:
    require_type("policy", policy, Policy, "a Policy from fit or load")
    assert isinstance(policy, Policy)
    if isinstance(problem.contract, Seasoned):
        policy = aged(policy, problem)
    dates, process = problem.dates, problem.valuation.with_grids(policy._terms.grids)
    if policy.dates.shape != dates.shape:
        raise ValueError(
            f"policy was fitted on dates of shape {policy.dates.shape}, but the contract has "
            f"{len(dates)} dates. Fit a policy for this contract."
        )
    is_regridded = process.terms.places_among(policy._terms) is not None
    modes = (policy._terms if is_regridded else process.terms).modes
    for what, fitted, given in (
        ("assets", policy.assets, process.assets),
        ("numbers in its state", policy.state_size, process.size),
        ("positions of the holder", policy._terms.modes, modes),
    ):
        if fitted != given:
            raise ValueError(
                f"policy was fitted for {fitted} {what}, but this model and contract have "
                f"{given}. Fit a policy for them."
            )
    return stop_gradient(with_array_leaves(policy))


def _matching_dates(problem: Problem, policy: Policy) -> Condition:
    return Condition(
        "the contract's dates must be those that the policy was fitted on: fit again",
        lambda xp, dates, fitted: xp.all(abs(dates - fitted) <= DATE_TOLERANCE * fitted[-1]),
        (problem.dates, policy.dates),
    )
