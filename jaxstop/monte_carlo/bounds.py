"""A policy's value, and the dual bound on its other side."""

import dataclasses

from ..contracts.action import HOLDER, ISSUER
from ..core.process import Process
from ..core.simulation import simulation_of
from ..defaults import budgets
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..problem import Problem
from ..results.bounds import Bounds
from ..results.estimate import Estimate
from ..results.status import Status
from ..samplers.draws import Draws
from ..samplers.independent import Independent
from ..support.arrays import namespace, select, stop_gradient
from ..support.checks import as_count, as_flag
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray
from .diagnostics import PathMeans
from .dual import DualPaths, dual_sums
from .options import Options
from .path_sums import PathSums
from .price import once_differentiable, policy_value, price_sums
from .setup import counting_crossings, fitted_contract
from .valuation import status_after


def bounds_of(
    problem: Problem,
    method: Method | Quadrature | None,
    policy: object,
    options: Options,
    wanted: tuple[object, object, object],
) -> Bounds:
    """`wanted` are the user's `outer_paths`, `inner_paths` and `nested`."""
    process, progress = problem.valuation, options.progress
    simulation_of(process.market, "bounds starts new paths from every date of a path")
    paths = _dual_paths(process, *wanted)
    options = options._replace(paths=options.paths or budgets.bound_paths(process))
    _, policy, valuation, given = counting_crossings(
        fitted_contract(problem, method, policy, options)
    )
    price, means = policy_value(price_sums([valuation], progress)[0], policy, given)
    # The draws of the valuation play no part in the dual.
    draws = Draws(Independent(), options.seeds.outer)
    valuation = dataclasses.replace(stop_gradient(valuation), draws=draws, replicates=1)
    terms, duals, status = process.terms, None, price.status
    if terms.deciders:
        duals = dual_sums(valuation, options.seeds.inner, paths, progress)
    lower, upper, gap, status = _figures(
        means, duals, status, terms.deciders, terms.is_option, paths.nested
    )
    found = Bounds(lower, upper, gap, policy, status)
    return once_differentiable(found, lambda x: (x.lower.value, x.upper.value), problem)


def _dual_paths(process: Process, outer: object, inner: object, nested: object) -> DualPaths:
    nested = budgets.affords_nesting(process) if nested is None else as_flag("nested", nested)
    usual_outer, usual_inner = budgets.dual_paths(process, nested)
    return DualPaths(
        usual_outer if outer is None else as_count("outer_paths", outer, 2),
        usual_inner if inner is None else as_count("inner_paths", inner),
        nested,
    )


@numpy_unless_traced
def _figures(
    figures: PathMeans,
    sums_and_checks: tuple[PathSums, EitherArray] | None,
    status: Status,
    deciders: tuple[int, ...],
    is_option: bool,
    nested: bool,
) -> tuple[Estimate, Estimate, Estimate, Status]:
    xp, value, duals = namespace(figures, sums_and_checks), figures.finest or figures.value, {}
    if sums_and_checks is not None:
        found = sums_and_checks[0].estimate()
        duals = {decider: select(found, row) for row, decider in enumerate(deciders)}
        status |= status_after(sums_and_checks[1], found.value)
    # More dates can only add to the value of an option.
    below = figures._replace(allowance=None, ceiling=None) if is_option else figures
    lower, fall = _bound(ISSUER, value, duals.get(ISSUER), below, nested)
    upper, rise = _bound(HOLDER, value, duals.get(HOLDER), figures, nested)
    gap = Estimate(abs(rise.value - fall.value), xp.hypot(rise.stderr, fall.stderr))
    return *status.guard((lower, upper, gap)), status


def _bound(
    side: int, value: Estimate, dual: Estimate | None, figures: PathMeans, nested: bool
) -> tuple[Estimate, Estimate]:
    """The bound on the side that suits one party, and by how much it passes the policy's value."""
    xp, error = namespace(figures), (figures.ceiling or value).stderr
    excess = Estimate(xp.zeros_like(error), xp.zeros_like(error))
    if dual is not None and nested:
        excess, error = dual, xp.hypot(error, dual.stderr)
    elif dual is not None:
        # Noise may put the bound on the wrong side of the value, which is then the safer bound.
        lead = side * xp.maximum(side * (dual.value - stop_gradient(value.value)), 0)
        excess = Estimate(lead, xp.hypot(dual.stderr, value.stderr))
        error = xp.hypot(dual.stderr, figures.allowance.stderr if figures.allowance else 0)
    if figures.allowance is not None:
        # The dual bounds the finest grid, and this allows for what happens between its dates.
        allowance = side * xp.maximum(side * figures.allowance.value, 0)
        noise = xp.hypot(excess.stderr, figures.allowance.stderr)
        excess = Estimate(excess.value + allowance, noise)
    return Estimate(value.value + excess.value, error), excess
