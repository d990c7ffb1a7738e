"""fit, price, bounds and greeks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..contracts.american import American
from ..induction.policy import Policy
from ..support.arrays import frozen, known
from ..support.checks import Status, as_count
from ..support.derivatives import JUMP_MESSAGE, first_order, undifferentiable
from ..valuation.dual import Bounds, duality_gap
from ..valuation.estimate import Estimate
from ..valuation.lower import Price, lower_bound
from ..valuation.sensitivities import Greeks, sensitivities
from ..valuation.valuer import Valuer
from . import budgets
from .request import Request


def fit(
    model: Any,
    contract: Any,
    *,
    key: Any,
    method: Any = None,
    mesh: Any = None,
    chunk_size: Any = None,
    progress: bool = False,
) -> Policy:
    """Learn an exercise policy, by `choose_method` unless `method` is given.

    `mesh` spreads the paths over its devices, and `chunk_size`, a power of two, overrides how
    many are computed at once. `progress` shows a bar, through a host callback.
    """
    return Request.of(model, contract, key, mesh, chunk_size, progress).fit(method)


def price(
    model: Any,
    contract: Any,
    *,
    key: Any,
    method: Any = None,
    policy: Any = None,
    paths: Any = None,
    sampler: Any = None,
    control: bool | None = None,
    importance: bool | None = None,
    mesh: Any = None,
    chunk_size: Any = None,
    progress: bool = False,
) -> Price:
    """Value `policy`, or one fitted here, on `paths` paths that are independent of its fit.

    `sampler`, `control` and `importance` default to those of the policy's method. The value
    has the right first derivative in every array of the model and the contract.

    >>> import jax, jaxstop as js
    >>> model = js.BlackScholes(spot=36.0, rate=0.06, volatility=0.2)
    >>> option = js.Bermudan(js.Put(strike=40.0), dates=js.evenly_spaced(maturity=1.0, count=4))
    >>> round(float(js.price(model, option, key=jax.random.key(0)).value), 2)
    4.36
    """
    request = Request.of(model, contract, key, mesh, chunk_size, progress)
    valuer = request.valuer(method, policy, paths, sampler, control, importance)
    return _price(request, valuer)


def bounds(
    model: Any,
    contract: Any,
    *,
    key: Any,
    method: Any = None,
    policy: Any = None,
    paths: Any = None,
    outer_paths: Any = None,
    inner_paths: Any = None,
    sampler: Any = None,
    control: bool | None = None,
    importance: bool | None = None,
    mesh: Any = None,
    chunk_size: Any = None,
    progress: bool = False,
) -> Bounds:
    """Bracket the true price between a policy's value and its Andersen-Broadie upper bound.

    `paths` is for the lower bound. The gap takes `inner_paths` from every date in the money on
    each of `outer_paths`; too few inner paths widen it, but never invalidate it.
    """
    request = Request.of(model, contract, key, mesh, chunk_size, progress)
    request.require_simulation("bounds starts new paths from every date of a path")
    paths = budgets.bound_paths(request.problem) if paths is None else paths
    outer, inner = budgets.nested_paths(request.problem)
    outer = outer if outer_paths is None else as_count("outer_paths", outer_paths, 2)
    inner = inner if inner_paths is None else as_count("inner_paths", inner_paths)
    valuer = request.valuer(method, policy, paths, sampler, control, importance)
    # The bounds are on one Bermudan problem, never on an extrapolation between two.
    lower = _price(request, valuer, extrapolate=not isinstance(contract, American))
    gap, status = duality_gap(frozen(valuer), outer, inner, request.progress)
    return _bracket(lower, gap, lower.status | status)


def greeks(
    model: Any,
    contract: Any,
    *,
    key: Any,
    method: Any = None,
    policy: Any = None,
    paths: Any = None,
    sampler: Any = None,
    control: bool | None = None,
    importance: bool | None = None,
    mesh: Any = None,
    chunk_size: Any = None,
    progress: bool = False,
) -> Greeks:
    """The price, delta, gamma, vega, rho, theta and every model sensitivity, from one fit."""
    request = Request.of(model, contract, key, mesh, chunk_size, progress)
    request.require_simulation("greeks moves the parameters that made the paths")
    jumps = request.jumps()
    if known(jumps):
        raise NotImplementedError(JUMP_MESSAGE)
    paths = budgets.greeks_paths(request.problem) if paths is None else paths
    valuer = request.valuer(method, policy, paths, sampler, control, importance)
    return sensitivities(undifferentiable(valuer), jumps, request.progress)


def _price(request: Request, valuer: Valuer, extrapolate: bool = True) -> Price:
    result, jumps = lower_bound(valuer, extrapolate, request.progress), request.jumps()
    return eqx.tree_at(
        lambda r: (r.value, r.european.value, r.premium.value),
        result,
        replace_fn=lambda value: first_order(value, jumps),
    )


@eqx.filter_jit
def _bracket(lower: Price, gap: Estimate, status: Status) -> Bounds:
    upper = Estimate(lower.value + gap.value, jnp.hypot(lower.stderr, gap.stderr))
    figures = {"lower": Estimate(lower.value, lower.stderr), "upper": upper, "gap": gap}
    return Bounds(**jax.tree.map(status.guard, figures), policy=lower.policy, status=status)
