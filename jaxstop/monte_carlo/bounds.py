"""A policy's value, and the dual bound on its other side."""

import dataclasses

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
from ..support.arrays import namespace, stop_gradient
from ..support.checks import as_count, as_flag
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray
from .diagnostics import PathMeans
from .dual import DualPaths, dual_sums
from .options import Options
from .path_sums import PathSums
from .price import once_differentiable, policy_value, price_sums
from .setup import fitted_contract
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
    _, policy, valuation, given = fitted_contract(problem, method, policy, options)
    price, means = policy_value(price_sums([valuation], progress)[0], policy, given)
    # The draws of the valuation play no part in the dual.
    draws = Draws(Independent(), options.seeds.outer)
    valuation = dataclasses.replace(stop_gradient(valuation), draws=draws, replicates=1)
    sums, checks = dual_sums(valuation, options.seeds.inner, paths, progress)
    lower, upper, gap, status = _figures(
        means, sums, checks, price.status, process.terms.issuer_decides, paths.nested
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
    sums: PathSums,
    checks: EitherArray,
    given: Status,
    issuer_decides: bool,
    nested: bool,
) -> tuple[Estimate, Estimate, Estimate, Status]:
    xp, value = namespace(figures, sums), figures.finest or figures.value
    gain = found = sums.estimate()
    dual_error = xp.hypot((figures.ceiling or value).stderr, found.stderr)
    if not nested:
        # Noise may put the bound on the wrong side of the value, which is then the safer bound.
        lead = found.value - stop_gradient(value.value)
        lead = xp.minimum(lead, 0) if issuer_decides else xp.maximum(lead, 0)
        gain = Estimate(lead, xp.hypot(found.stderr, value.stderr))
        dual_error = xp.hypot(found.stderr, figures.allowance.stderr if figures.allowance else 0)
    excess = gain
    if figures.allowance is not None:
        # The dual bounds the finest grid. Exercise between its dates can only add to that.
        allowance, noise = xp.maximum(figures.allowance.value, 0), figures.allowance.stderr
        excess = Estimate(gain.value + allowance, xp.hypot(gain.stderr, noise))
    dual = Estimate(value.value + excess.value, dual_error)
    gap = Estimate(abs(excess.value), excess.stderr)
    lower, upper = (dual, value) if issuer_decides else (value, dual)
    status = given | status_after(checks, found.value)
    return *status.guard((lower, upper, gap)), status
