"""fit, price, bounds and greeks."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from ..backend.compilation import compiling_ahead
from ..contracts.contract import Contract
from ..induction.methods import Method
from ..induction.policy import Policy
from ..models.model import Model
from ..models.recorded import Paths
from ..sampling.samplers import Sampler
from ..support.arrays import Count, concrete, is_traced, stop_gradient
from ..support.checks import as_count
from ..support.derivatives import JUMP_MESSAGE, first_order
from ..support.settings import Arguments, with_usual_promotion
from ..support.user_code import has_user_code
from ..valuation.dual import Bounds, bracket
from ..valuation.lower import Price, policy_value
from ..valuation.sensitivities import Greeks, sensitivities
from . import budgets
from .choice import method_for
from .request import Request

Outcome = TypeVar("Outcome", Policy, Price, Bounds, Greeks)


def _verb(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Compile ahead, and warn of the doubts that the result carries."""
    run = with_usual_promotion(compiling_ahead(function))

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        result = run(*arguments, **options)
        result.status.warn()
        return result

    return wrapper


@_verb
def fit(
    model: Model | Paths,
    contract: Contract,
    *,
    key: PRNGKeyArray,
    method: Method | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
) -> Policy:
    """Learn an exercise policy.

    **Arguments:**

    - `model`: the market, such as `BlackScholes`, or `Paths` simulated elsewhere.
    - `contract`: what is to be exercised, such as `Bermudan`.
    - `key`: a JAX random key.
    - `method`: how to fit; by default what `choose_method` gives.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two. It changes only rounding.
    - `progress`: whether to show a bar, through a host callback.

    **Returns:** the `Policy`, to query, plot, save, or pass to the other verbs.
    """
    return Request.of(model, contract, key, mesh, chunk_size, progress).fit(method)[0]


@_verb
def price(
    model: Model | Paths,
    contract: Contract,
    *,
    key: PRNGKeyArray,
    method: Method | None = None,
    policy: Policy | None = None,
    paths: Count | None = None,
    sampler: Sampler | None = None,
    control: bool | None = None,
    importance: bool | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
) -> Price:
    """Fit an exercise policy, and value it on paths that are independent of the fit.

    **Arguments:**

    - `model`: the market, such as `BlackScholes`, or `Paths` simulated elsewhere.
    - `contract`: what is to be priced, such as `Bermudan`.
    - `key`: a JAX random key. The fit and the valuation draw independently from it.
    - `method`: how to fit; by default what `choose_method` gives.
    - `policy`: a policy that is already fitted, in place of `method`.
    - `paths`: how many to value on; by default 2^17 to 2^20. The method has its own to fit on.
    - `sampler`: how to draw: `Independent()`, `Antithetic()` or `Sobol()`.
    - `control`: whether to subtract a control variate, a martingale made from the fit.
    - `importance`: whether to shift the paths to the money when exercise is rare. It, `sampler`
      and `control` default to those of the policy's method.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show a bar, through a host callback.

    **Returns:** a `Price`. Its `value` has the right first derivative in every array of the
    model and the contract.

    >>> import jax, jaxstop as js
    >>> model = js.BlackScholes(spot=36.0, rate=0.06, volatility=0.2)
    >>> option = js.Bermudan(js.Put(strike=40.0), dates=js.evenly_spaced(maturity=1.0, count=4))
    >>> round(float(js.price(model, option, key=jax.random.key(0)).value), 2)
    4.36
    """
    request = Request.of(model, contract, key, mesh, chunk_size, progress)
    valuer, policy, status = request.valuer(method, policy, paths, sampler, control, importance)
    result, _ = policy_value(valuer, policy, status, request.progress)
    return _once_differentiable(
        request, result, lambda r: (r.value, r.european.value, r.premium.value)
    )


@_verb
def bounds(
    model: Model,
    contract: Contract,
    *,
    key: PRNGKeyArray,
    method: Method | None = None,
    policy: Policy | None = None,
    paths: Count | None = None,
    outer_paths: Count | None = None,
    inner_paths: Count | None = None,
    sampler: Sampler | None = None,
    control: bool | None = None,
    importance: bool | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
) -> Bounds:
    """Bracket the true price between a policy's value and its Andersen-Broadie upper bound.

    **Arguments:**

    - `model`: the market. Given `Paths` will not do, since new paths start from every date.
    - `contract`: what is to be priced.
    - `key`: a JAX random key.
    - `method`: how to fit; by default what `choose_method` gives.
    - `policy`: a policy that is already fitted, in place of `method`.
    - `paths`: how many to value the policy on, for the lower bound.
    - `outer_paths`: how many to measure the gap on; by default 256 to 2,048.
    - `inner_paths`: how many start from each date in the money on each outer path. Too few
      widen the gap, but never invalidate it.
    - `sampler`, `control`, `importance`: how the lower bound's variance is reduced, as for `price`.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show a bar, through a host callback.

    **Returns:** the `Bounds`, whose `interval()` holds the price.
    """
    request = Request.of(model, contract, key, mesh, chunk_size, progress)
    request.require_simulation("bounds starts new paths from every date of a path")
    process = request.problem.valuation
    paths = budgets.bound_paths(process) if paths is None else paths
    outer, inner = budgets.nested_paths(process)
    outer = outer if outer_paths is None else as_count("outer_paths", outer_paths, 2)
    inner = inner if inner_paths is None else as_count("inner_paths", inner_paths)
    valuer, policy, status = request.valuer(method, policy, paths, sampler, control, importance)
    result, figures = policy_value(valuer, policy, status, request.progress)
    found = bracket(valuer, result, figures, request.seeds, (outer, inner), request.progress)
    return _once_differentiable(request, found, lambda b: (b.lower.value, b.upper.value))


@_verb
def greeks(
    model: Model,
    contract: Contract,
    *,
    key: PRNGKeyArray,
    method: Method | None = None,
    policy: Policy | None = None,
    paths: Count | None = None,
    sampler: Sampler | None = None,
    control: bool | None = None,
    importance: bool | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
) -> Greeks:
    """The price, delta, gamma, vega, rho, theta and every model sensitivity, from one fit.

    **Arguments:**

    - `model`: the market. Given `Paths` will not do, since its parameters are moved.
    - `contract`: what is to be priced. Its payoff must not jump.
    - `key`: a JAX random key.
    - `method`: how to fit; by default what `choose_method` gives, on more paths for many dates.
    - `policy`: a policy that is already fitted, in place of `method`.
    - `paths`: how many to differentiate on; by default 2^18 or 2^19.
    - `sampler`, `control`, `importance`: how variance is reduced, as for `price`.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show a bar, through a host callback.

    **Returns:** the `Greeks`, each with its standard error.
    """
    request = Request.of(model, contract, key, mesh, chunk_size, progress)
    request.require_simulation("greeks moves the parameters that made the paths")
    problem, jumps = request.problem, request.jumps()
    if concrete(jumps):
        raise NotImplementedError(JUMP_MESSAGE)
    paths = budgets.greeks_paths(problem.valuation) if paths is None else paths
    if method is None and policy is None:
        method = method_for(stop_gradient(problem.fitting), for_greeks=True)
    valuer, policy, status = request.valuer(method, policy, paths, sampler, control, importance)
    return sensitivities(
        problem, valuer, policy, status, jumps, request.seeds.bump, request.progress
    )


def _once_differentiable(
    request: Request, result: Outcome, figures: Callable[[Outcome], tuple[Array, ...]]
) -> Outcome:
    """Refuse the derivatives that autodiff would get wrong. Concrete inputs have none."""
    leaves = jax.tree.leaves(request.problem.valuation)
    inputs = [leaf for leaf in leaves if is_traced(leaf) and eqx.is_inexact_array(leaf)]
    if not inputs:
        return result
    jumps, may_jump = request.jumps(), has_user_code(request.problem.terms)
    return eqx.tree_at(
        figures,
        result,
        replace_fn=lambda value: first_order(value, jumps, inputs if may_jump else []),
    )
