"""Fit the policies of any number of contracts, side by side."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jaxtyping import Array, PyTree

from ..backend.batches import for_each_case
from ..backend.chunks import Placement
from ..contracts.richardson import MOST_GRIDS
from ..core.process import Process
from ..defaults import budgets
from ..defaults.choose_method import method_for
from ..defaults.features import with_plain_suggestions
from ..defaults.importance import girsanov_shift
from ..defaults.numeraire import numeraire_for
from ..lattice.price import fit_on_lattice
from ..methods.backward_induction import learn
from ..methods.decision_rule import FitsByDate
from ..methods.method import Method
from ..methods.no_regression import NoRegression
from ..methods.quadrature import Quadrature
from ..problem import Problem
from ..regression.features.features import RawPrices
from ..results.policy import Policy
from ..results.status import Status
from ..samplers.draws import Draws
from ..support.arrays import is_traced, namespace, stop_gradient, with_array_leaves
from ..support.checks import require_type
from ..support.host import numpy_unless_traced, resized
from ..support.types import EitherArray, Flag
from .draws import check_draws, draws_for, path_count
from .options import Options
from .sharing import paths_of

_DEFAULT_FITTING_PATHS = 2**17


class Unfitted(NamedTuple):
    problem: Problem
    method: Method | Quadrature | None
    has_corner: EitherArray


class FittedPolicy(NamedTuple):
    policy: Policy
    shift: Array | None = None  # of the draws that it was fitted on


class _Plan(NamedTuple):
    """All that is settled before a regression runs."""

    problem: Problem
    method: Method  # with its defaults filled in
    process: Process
    shift: Array | None
    arguments: tuple[Process, Method, Draws, Flag, Placement, bool]  # of `learn`


def fitted_policies(
    contracts: Sequence[Unfitted], options: Options, bar: str | None = None
) -> list[FittedPolicy]:
    """`bar` labels one progress bar for all the regressions."""
    plans = {
        number: _planned(problem, method, has_corner, options)
        for number, (problem, method, has_corner) in enumerate(contracts)
        if problem.needs_fit and not isinstance(method, Quadrature)
    }
    cases = [plan.arguments for plan in plans.values()]
    room = min((budgets.fits_in_memory(*case[:2]) for case in cases), default=1)
    found = for_each_case(
        learn, cases, _shared_by_fits, most_in_memory=room, in_turn=options.progress, bar=bar
    )
    regressed = {n: _policy_from(plans[n], *own) for n, own in zip(plans, found, strict=True)}
    return [regressed.get(n) or _without_regression(own) for n, own in enumerate(contracts)]


def _shared_by_fits(process: Process, method: Method, *_: PyTree) -> PyTree:
    """Fits gain from a batch only if they share the basis on each path, and its factorisation."""
    is_own = method.basis.payoff or not method.regression.has_one_gram_matrix
    return None if is_own else paths_of(process)


def _without_regression(contract: Unfitted) -> FittedPolicy:
    problem, method, _ = contract
    if isinstance(method, Quadrature):
        return FittedPolicy(fit_on_lattice(method, problem.model, problem.contract))
    blank = problem.terms, None, None, problem.fitting.assets, problem.fitting.size
    return FittedPolicy(
        stop_gradient(Policy(NoRegression(), problem.dates, problem.status, *blank))
    )


def _planned(
    problem: Problem, method: Method | None, has_corner: EitherArray, options: Options
) -> _Plan:
    process, model = stop_gradient((problem.fitting, problem.model))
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
    draws = draws_for(problem, method.sampler, options.seeds.fitting)
    pooled, shifted = method.regression.pools_dates(process), process.with_importance(shift)
    arguments = shifted, staged, draws, pooled, options.placement, options.progress
    return _Plan(problem, method, process, shift, arguments)


def _policy_from(plan: _Plan, fits: FitsByDate | None, price_range: Array | None) -> FittedPolicy:
    problem, method, process, shift, _ = plan
    fits = resized(fits, len(problem.dates) - 1)
    status = _fit_status(Status.of(method.regression.conditions(), problem.status), fits)
    terms = problem.terms.with_grids(process.terms.grids)
    parts = terms, fits, price_range, process.assets, process.size, process.numeraire
    method = with_plain_suggestions(method, process, stop_gradient(problem.model))
    return FittedPolicy(stop_gradient(Policy(method, problem.dates, status, *parts)), shift)


def _completed(method: Method, process: Process) -> Method:
    """The method with its features and its number of paths filled in."""
    require_type("method", method, Method, "a LongstaffSchwartz, TsitsiklisVanRoy or Quadrature")
    method = stop_gradient(with_array_leaves(method))
    check_draws(process, method.sampler, method.control or method.importance)
    natural = method.regression.natural_features(process.market.positive)
    return dataclasses.replace(
        method,
        paths=path_count(process, "fitting", method.paths, _DEFAULT_FITTING_PATHS),
        features=method.features or (natural if method.basis.standardized else RawPrices()),
    )


@numpy_unless_traced
def _fit_status(given: Status, fits: FitsByDate | None) -> Status:
    xp = namespace(given, fits)
    is_finite = xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(fits)], bool)
    failure = "the fit met a NaN or infinity in the payoff, features, basis or paths"
    return given | Status.flagging({failure: ~is_finite.all()})
