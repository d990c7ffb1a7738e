"""Fit a contract's policy, or check one that is given, and set up the paths to value it on."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.comparisons import Bands, jumping_functions, sites_of
from ..backend.compilation import compiled
from ..contracts.richardson import MOST_GRIDS, extrapolation
from ..contracts.seasoned import Seasoned
from ..core.market import PILOT_PATHS
from ..core.process import Process
from ..core.simulation import simulation_of
from ..defaults import budgets
from ..defaults.choose_method import method_for
from ..defaults.features import with_plain_suggestions
from ..defaults.importance import girsanov_shift
from ..defaults.numeraire import numeraire_for
from ..defaults.smoothness import counts_crossings, extrapolates_at_a_corner, jumps_in
from ..lattice.price import fit_on_lattice
from ..methods.backward_induction import learn
from ..methods.decision_rule import FitsByDate
from ..methods.method import Method
from ..methods.no_regression import NoRegression
from ..methods.quadrature import Quadrature
from ..problem import Problem
from ..regression.features.features import RawPrices
from ..results.policy import DATE_TOLERANCE, Policy
from ..results.status import Status
from ..samplers.bits import Seed
from ..samplers.draws import Draws
from ..samplers.independent import Independent
from ..samplers.sampler import Sampler
from ..support.arrays import concrete, is_traced, namespace, stop_gradient, with_array_leaves
from ..support.checks import Condition, require_type
from ..support.derivatives import traced_reals
from ..support.host import numpy_unless_traced, resized
from ..support.types import EitherArray, Scalar
from .ageing import aged
from .gamma import time_to_jumps
from .margins import bands_from
from .options import Options
from .valuation import Valuation

_DEFAULT_FITTING_PATHS = 2**17


class FittedContract(NamedTuple):
    problem: Problem
    policy: Policy
    valuation: Valuation
    status: Status  # of all that the user gave


def fitted_policy(
    problem: Problem, method: Method | Quadrature | None, options: Options, has_corner: EitherArray
) -> tuple[Policy, Array | None]:
    """The policy, and any shift of the draws that it was fitted under."""
    if isinstance(method, Quadrature):
        return fit_on_lattice(method, problem.model, problem.contract), None
    process, model = stop_gradient((problem.fitting, problem.model))
    if not problem.needs_fit:
        blank = problem.terms, None, None, process.assets, process.size
        return stop_gradient(Policy(NoRegression(), problem.dates, problem.status, *blank)), None
    method = _completed(method_for(process) if method is None else method, process)
    dates, length = len(problem.dates), process.schedule.length
    staged = dataclasses.replace(
        stop_gradient(method.staged(process.assets, process.size)),
        regression=method.regression.sized_for(dates, length, process.assets),
    )
    if is_traced(has_corner) or has_corner:
        process = process.with_grids(MOST_GRIDS)
    shift = None
    if method.importance:
        process = process.with_numeraire(numeraire_for(process, model))
        # An exposure reads the fit where the model's own paths lie, so it keeps them there.
        shift = girsanov_shift(process) if process.calendar is None else None
    draws = _draws(problem, method.sampler, options.seeds.fitting)
    pooled = method.regression.pools_dates(process)
    fits, price_range = learn(
        process.with_importance(shift), staged, draws, pooled, options.placement, options.progress
    )
    fits = resized(fits, dates - 1)
    status = _fit_status(Status.of(method.regression.conditions(), problem.status), fits)
    terms = problem.terms.with_grids(process.terms.grids)
    parts = terms, fits, price_range, process.assets, process.size, process.numeraire
    method = with_plain_suggestions(method, process, model)
    return stop_gradient(Policy(method, problem.dates, status, *parts)), shift


def fitted_contract(
    problem: Problem, method: Method | Quadrature | None, policy: object, options: Options
) -> FittedContract:
    process, (_, placement, _, paths, sampler, control, importance) = problem.valuation, options
    if not process.market.can_simulate:
        _check_draws(process, sampler or Independent(), bool(control or importance))
        sampler, control, importance = Independent(), False, False
    paths = _paths(process, "valuation", paths, budgets.valuation_paths(process))
    if method is not None and policy is not None:
        raise ValueError("Give method, to fit a policy, or policy, to value one; not both.")
    has_corner, shift = extrapolates_at_a_corner(problem), None
    if policy is None or (isinstance(problem.contract, Seasoned) and problem.contract.is_over):
        policy, shift = fitted_policy(problem, method, options, has_corner)
    else:
        policy = _checked(policy, problem)
    process = process.with_grids(policy._terms.grids).with_numeraire(policy._numeraire)
    status = Status.of([_matching_dates(problem, policy)], problem.status)
    if policy.method.importance if importance is None else importance:
        shift = girsanov_shift(stop_gradient(process)) if shift is None else shift
        process = process.with_importance(shift)
    sampler = sampler or policy.method.sampler
    valuation = Valuation(
        process,
        stop_gradient(policy._rule(process.terms, process.schedule.length)),
        _draws(problem, sampler, options.seeds.valuation),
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


def _completed(method: Method, process: Process) -> Method:
    """The method with its features and its number of paths filled in."""
    require_type("method", method, Method, "a LongstaffSchwartz, TsitsiklisVanRoy or Quadrature")
    method = stop_gradient(with_array_leaves(method))
    _check_draws(process, method.sampler, method.control or method.importance)
    natural = method.regression.natural_features(process.market.positive)
    return dataclasses.replace(
        method,
        paths=_paths(process, "fitting", method.paths, _DEFAULT_FITTING_PATHS),
        features=method.features or (natural if method.basis.standardized else RawPrices()),
    )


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


def _check_draws(process: Process, sampler: Sampler, reduces_variance: bool) -> None:
    if reduces_variance or not isinstance(sampler, Independent):
        simulation_of(process.market, "sampler, control and importance change the draws")


def _draws(problem: Problem, sampler: Sampler, seed: Seed) -> Draws:
    dates, length = len(problem.dates), problem.valuation.schedule.length
    return problem.valuation.market.draws_for(Draws(sampler, seed), dates, length)


@numpy_unless_traced
def _fit_status(given: Status, fits: FitsByDate | None) -> Status:
    xp = namespace(given, fits)
    is_finite = xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(fits)], bool)
    failure = "the fit met a NaN or infinity in the payoff, features, basis or paths"
    return given | Status.flagging({failure: ~is_finite.all()})


def _matching_dates(problem: Problem, policy: Policy) -> Condition:
    return Condition(
        "the contract's dates must be those that the policy was fitted on: fit again",
        lambda xp, dates, fitted: xp.all(abs(dates - fitted) <= DATE_TOLERANCE * fitted[-1]),
        (problem.dates, policy.dates),
    )


def _paths(process: Process, purpose: str, wanted: int | None, default: int) -> int:
    """The paths wanted; otherwise all that are given, or the default."""
    available = process.market.most_paths
    if available is not None and available < (wanted or 2):
        raise ValueError(
            f"The given Paths have {available} rows for {purpose}, and {wanted or 'at least 2'} "
            "are needed. Change paths or fitting_paths."
        )
    return wanted or available or default
