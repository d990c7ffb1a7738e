"""fit, price, bounds and greeks."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..chain.pilots import MAX_STEERED_FACTORS, drift_to_the_money, payoff_jumps, pilot_prices
from ..chain.problem import Problem
from ..contracts.american import American
from ..induction.backward import learn
from ..induction.methods import Method, as_sampler
from ..induction.policy import Policy
from ..models.recorded import Paths
from ..regression.least_squares import LeastSquares
from ..sampling.chunks import Placement
from ..sampling.samplers import Independent
from ..support.arrays import frozen, known, with_array_leaves
from ..support.checks import as_count, enforce, require_type
from ..support.compilation import compiled, user_functions
from ..support.derivatives import JUMP_MESSAGE, first_order, undifferentiable
from ..valuation.dual import Bounds, duality_gap
from ..valuation.estimate import Estimate
from ..valuation.lower import Price, lower_bound
from ..valuation.sensitivities import Greeks, sensitivities
from ..valuation.valuer import Valuer
from . import budgets
from .choice import method_for

_DEFAULT_FITTING_PATHS = 2**17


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
    problem, placement = Problem.of(model, contract), Placement.of(mesh, chunk_size)
    return _fit(problem, method, _as_key(key), placement, progress)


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
    problem, key = Problem.of(model, contract), _as_key(key)
    valuer = _valuer(
        problem,
        key,
        method,
        policy,
        paths,
        sampler,
        control,
        importance,
        mesh,
        chunk_size,
        progress,
    )
    return _price(valuer, key, progress)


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
    problem, key = Problem.of(model, contract), _as_key(key)
    _require_simulation(problem, "bounds starts new paths from every date of a path")
    paths = budgets.bound_paths(problem) if paths is None else paths
    outer, inner = budgets.nested_paths(problem)
    outer = outer if outer_paths is None else as_count("outer_paths", outer_paths, 2)
    inner = inner if inner_paths is None else as_count("inner_paths", inner_paths)
    valuer = _valuer(
        problem,
        key,
        method,
        policy,
        paths,
        sampler,
        control,
        importance,
        mesh,
        chunk_size,
        progress,
    )
    # The bounds are on one Bermudan problem, never on an extrapolation between two.
    lower = _price(valuer, key, progress, extrapolate=not isinstance(contract, American))
    gap, status = duality_gap(frozen(valuer), key, outer, inner, progress)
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
    problem, key = Problem.of(model, contract), _as_key(key)
    _require_simulation(problem, "greeks moves the parameters that made the paths")
    jumps = _jumps(problem)
    if known(jumps):
        raise NotImplementedError(JUMP_MESSAGE)
    paths = budgets.greeks_paths(problem) if paths is None else paths
    valuer = _valuer(
        problem,
        key,
        method,
        policy,
        paths,
        sampler,
        control,
        importance,
        mesh,
        chunk_size,
        progress,
    )
    return sensitivities(undifferentiable(valuer), key, jumps, progress)


def _fit(problem: Problem, method: Any, key: Array, placement: Placement, progress: bool) -> Policy:
    problem = frozen(problem)
    method = method_for(problem, None, None) if method is None else method
    require_type("method", method, Method, "a LongstaffSchwartz or a TsitsiklisVanRoy")
    method, paths = frozen(with_array_leaves(method)), method.paths
    if isinstance(problem.model, Paths):
        if (
            not isinstance(method.regression, LeastSquares)
            or method.regression.dispersion is not None
        ):
            _require_simulation(problem, "PseudoRegression and dispersion choose where paths start")
        _require_plain_draws(problem, method.sampler, method.control, method.importance)
        paths = _rows("fitting", paths, problem.model.fitting_paths)
    method = dataclasses.replace(method, paths=paths or _DEFAULT_FITTING_PATHS)
    return learn(problem, method, _drift(problem, method.importance), key, placement, progress)


def _valuer(
    problem: Problem,
    key: Array,
    method: Any,
    policy: Any,
    paths: Any,
    sampler: Any,
    control: bool | None,
    importance: bool | None,
    mesh: Any,
    chunk_size: Any,
    progress: bool,
) -> Valuer:
    placement = Placement.of(mesh, chunk_size)
    paths = None if paths is None else as_count("paths", paths, 4)
    if policy is None:
        policy = _fit(problem, method, key, placement, progress)
    elif method is not None:
        raise ValueError("Give method, to fit a policy, or policy, to value one; not both.")
    require_type("policy", policy, Policy, "a Policy from fit or load")
    policy = frozen(with_array_leaves(policy))
    if policy.dates.shape != problem.contract.schedule.shape:
        raise ValueError(
            f"policy was fitted on dates of shape {policy.dates.shape}, but the contract has "
            f"{len(problem.contract.schedule)} dates. Fit a policy for this contract."
        )
    if isinstance(problem.model, Paths):
        _require_plain_draws(problem, sampler or Independent(), control, importance)
        sampler, control, importance = Independent(), False, False
        paths = _rows("valuation", paths, len(problem.model.values) - problem.model.fitting_paths)
    valuer = Valuer(
        problem,
        policy,
        _drift(problem, policy.method.importance if importance is None else importance),
        policy.method.sampler if sampler is None else as_sampler(sampler),
        policy.method.control if control is None else control,
        paths or budgets.valuation_paths(problem),
        placement,
    )
    enforce([valuer.matching_dates()])
    return valuer


def _price(valuer: Valuer, key: Array, progress: bool, extrapolate: bool = True) -> Price:
    result, jumps = lower_bound(valuer, key, extrapolate, progress), _jumps(valuer.problem)
    return eqx.tree_at(
        lambda r: (r.value, r.european.value, r.premium.value),
        result,
        replace_fn=lambda value: first_order(value, jumps),
    )


@eqx.filter_jit
def _bracket(lower: Price, gap: Estimate, status: Any) -> Bounds:
    upper = Estimate(lower.value + gap.value, jnp.hypot(lower.stderr, gap.stderr))
    figures = {"lower": Estimate(lower.value, lower.stderr), "upper": upper, "gap": gap}
    return Bounds(**jax.tree.map(status.guard, figures), policy=lower.policy, status=status)


def _drift(problem: Problem, importance: bool) -> Array | None:
    if (
        not importance
        or isinstance(problem.model, Paths)
        or problem.model.factors > MAX_STEERED_FACTORS
    ):
        return None
    return _steer(frozen(problem))


@compiled
def _steer(problem: Problem) -> Array:
    return drift_to_the_money(problem.simulated_chain())


def _jumps(problem: Problem) -> Array:
    """Built-in payoffs are continuous; only a user's function needs probing."""
    return _probe(frozen(problem)) if user_functions(problem.contract) else jnp.zeros(())


@compiled
def _probe(problem: Problem) -> Array:
    chain = problem.chain()
    return payoff_jumps(chain, pilot_prices(chain, 256, 1.5))


def _as_key(key: Any) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    return key


def _require_simulation(problem: Problem, reason: str) -> None:
    if isinstance(problem.model, Paths):
        raise ValueError(f"{reason}, which given Paths do not allow. Write the model as a Model.")


def _require_plain_draws(problem: Problem, sampler: Any, control: Any, importance: Any) -> None:
    if control or importance or not isinstance(sampler, Independent):
        _require_simulation(problem, "sampler, control and importance change the draws")


def _rows(purpose: str, wanted: int | None, available: int) -> int:
    if available < (wanted or 2):
        raise ValueError(
            f"The given Paths have {available} rows for {purpose}, and {wanted or 'at least 2'} "
            "are needed. Change paths or fitting_paths."
        )
    return wanted or available
