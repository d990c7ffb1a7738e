"""From a user's arguments to checked inputs for the compiled programs."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..chain.pilots import MAX_STEERED_FACTORS, drift_to_the_money, payoff_jumps, pilot_prices
from ..chain.problem import Problem
from ..induction.backward import learn
from ..induction.methods import Method, as_sampler
from ..induction.policy import Policy
from ..models.recorded import Paths
from ..regression.least_squares import LeastSquares
from ..sampling.bits import Seeds, seeds_from
from ..sampling.chunks import Placement
from ..sampling.samplers import Independent
from ..support.arrays import frozen, with_array_leaves
from ..support.checks import as_count, as_flag, enforce, require_type
from ..support.compilation import compiled
from ..support.user_code import user_code
from ..valuation.valuer import Valuer, matching_dates
from . import budgets
from .choice import method_for

_DEFAULT_FITTING_PATHS = 2**17


@dataclasses.dataclass(frozen=True)
class Request:
    """What every verb is given."""

    problem: Problem
    seeds: Seeds
    placement: Placement
    progress: bool

    @staticmethod
    def of(
        model: Any, contract: Any, key: Any, mesh: Any, chunk_size: Any, progress: Any
    ) -> "Request":
        problem, seeds = Problem.of(model, contract), seeds_from(_as_key(key))
        return Request(
            problem, seeds, Placement.of(mesh, chunk_size), as_flag("progress", progress)
        )

    def fit(self, method: Any) -> Policy:
        problem = frozen(self.problem)
        method = method_for(problem, None, None) if method is None else method
        require_type("method", method, Method, "a LongstaffSchwartz or a TsitsiklisVanRoy")
        method, paths = frozen(with_array_leaves(method)), method.paths
        if isinstance(problem.model, Paths):
            regression = method.regression
            if not isinstance(regression, LeastSquares) or regression.dispersion is not None:
                self.require_simulation("PseudoRegression and dispersion choose where paths start")
            self._require_plain_draws(method.sampler, method.control, method.importance)
            paths = _rows("fitting", paths, problem.model.fitting_paths)
        method = dataclasses.replace(method, paths=paths or _DEFAULT_FITTING_PATHS)
        drift = self._drift if method.importance else None
        return learn(problem, method, drift, self.seeds.fitting, self.placement, self.progress)

    def valuer(
        self,
        method: Any,
        policy: Any,
        paths: Any,
        sampler: Any,
        control: Any,
        importance: Any,
    ) -> Valuer:
        model = self.problem.model
        paths = None if paths is None else as_count("paths", paths)
        sampler = None if sampler is None else as_sampler(sampler)
        control = None if control is None else as_flag("control", control)
        importance = None if importance is None else as_flag("importance", importance)
        if isinstance(model, Paths):
            self._require_plain_draws(sampler or Independent(), control, importance)
            sampler, control, importance = Independent(), False, False
            paths = _rows("valuation", paths, len(model.values) - model.fitting_paths)
        if method is not None and policy is not None:
            raise ValueError("Give method, to fit a policy, or policy, to value one; not both.")
        policy = self.fit(method) if policy is None else self._checked(policy)
        importance = policy.method.importance if importance is None else importance
        return Valuer(
            self.problem,
            policy,
            self.seeds,
            self._drift if importance else None,
            sampler or policy.method.sampler,
            policy.method.control if control is None else control,
            paths or budgets.valuation_paths(self.problem),
            self.placement,
        )

    def jumps(self) -> Array:
        """1 if the payoff is discontinuous. Only a user's function needs probing."""
        has_user_code = user_code(self.problem.contract)
        return _probe(frozen(self.problem)) if has_user_code else jnp.zeros(())

    def require_simulation(self, reason: str) -> None:
        if isinstance(self.problem.model, Paths):
            raise ValueError(
                f"{reason}, which given Paths do not allow. Write the model as a Model."
            )

    def _checked(self, policy: Any) -> Policy:
        require_type("policy", policy, Policy, "a Policy from fit or load")
        dates = self.problem.dates
        if policy.dates.shape != dates.shape:
            raise ValueError(
                f"policy was fitted on dates of shape {policy.dates.shape}, but the contract has "
                f"{len(dates)} dates. Fit a policy for this contract."
            )
        enforce([matching_dates(self.problem, policy)])
        return frozen(with_array_leaves(policy))

    def _require_plain_draws(self, sampler: Any, control: Any, importance: Any) -> None:
        if control or importance or not isinstance(sampler, Independent):
            self.require_simulation("sampler, control and importance change the draws")

    @functools.cached_property
    def _drift(self) -> Array | None:
        model = self.problem.model
        if isinstance(model, Paths) or model.factors > MAX_STEERED_FACTORS:
            return None
        return _steer(frozen(self.problem))


@compiled
def _steer(problem: Problem) -> Array:
    return drift_to_the_money(problem.simulated_chain())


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


def _rows(purpose: str, wanted: int | None, available: int) -> int:
    if available < (wanted or 2):
        raise ValueError(
            f"The given Paths have {available} rows for {purpose}, and {wanted or 'at least 2'} "
            "are needed. Change paths or fitting_paths."
        )
    return wanted or available
