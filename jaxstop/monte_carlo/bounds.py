"""A policy's value, and the dual bound on its other side."""

import dataclasses

from ..results.bounds import Bounds
from ..results.estimate import Estimate
from ..results.price import Price
from ..results.status import Status
from ..samplers.bits import Seeds
from ..samplers.draws import Draws
from ..samplers.independent import Independent
from ..support.arrays import namespace, stop_gradient
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray
from .diagnostics import PathMeans
from .dual import DualPaths, dual_sums
from .path_sums import PathSums
from .valuation import Valuation, status_after


def bracket(
    valuation: Valuation,
    price: Price,
    figures: PathMeans,
    seeds: Seeds,
    paths: DualPaths,
    progress: bool,
) -> Bounds:
    """The policy's value, and the dual bound on its other side."""
    # The draws of the valuation play no part.
    draws = Draws(Independent(), seeds.outer)
    valuation = dataclasses.replace(stop_gradient(valuation), draws=draws, replicates=1)
    sums, checks = dual_sums(valuation, seeds.inner, paths, progress)
    issuer_decides = valuation.rule.terms.issuer_decides
    lower, upper, gap, status = _figures(
        figures, sums, checks, price.status, issuer_decides, paths.nested
    )
    assert price.policy is not None
    return Bounds(lower, upper, gap, price.policy, status)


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
