"""From a user's arguments to checked inputs for the compiled programs."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.chunks import Placement
from ..contracts.contract import Contract
from ..core.process import Process
from ..core.richardson import MOST_GRIDS, extrapolation
from ..core.simulation import simulation_of
from ..defaults import budgets
from ..defaults.choose_method import method_for
from ..defaults.features import with_plain_suggestions
from ..defaults.importance import girsanov_shift
from ..defaults.numeraire import numeraire_for
from ..defaults.smoothness import extrapolates_at_a_corner, may_jump, payoff_jumps
from ..lattice import engine as keyless
from ..methods.backward_induction import learn
from ..methods.decision_rule import FitsByDate
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..problem import Problem
from ..regression.features.features import RawPrices
from ..results.policy import Policy
from ..results.status import Status
from ..samplers.bits import Seed, Seeds, seeds_from
from ..samplers.draws import Draws
from ..samplers.independent import Independent
from ..samplers.sampler import Sampler, as_sampler
from ..support.arrays import is_traced, namespace, stop_gradient, to_device, with_array_leaves
from ..support.checks import Condition, as_count, as_flag, require_type
from ..support.derivatives import first_order
from ..support.host import numpy_unless_traced, resized
from ..support.types import Count, EitherArray, HasArray, Scalar, Tree
from .valuation import Valuation

_DEFAULT_FITTING_PATHS = 2**17
# A policy serves dates that are within this share of the horizon of its own: minutes in a year.
_DATE_TOLERANCE = 1e-5
# Only a key's words are read, so any generator with as many will do for a raw one.
_RAW_KEYS: dict[object, str] = {(2,): "threefry2x32", (4,): "rbg"}


class ValuationOptions(NamedTuple):
    """A user's wishes for the paths that a policy is valued on. None leaves each to the default."""

    paths: Count | None = None
    sampler: Sampler | None = None
    control: bool | None = None
    importance: bool | None = None


@dataclasses.dataclass(frozen=True)
class Request:
    """What every verb is given."""

    problem: Problem
    seeds: Seeds
    placement: Placement
    progress: bool

    @staticmethod
    def of(
        model: object,
        contract: object,
        key: object,
        mesh: object,
        chunk_size: object,
        progress: object,
    ) -> "Request":
        if isinstance(contract, list | tuple | HasArray):
            raise ValueError(
                "contract must be one contract: call this once for each. Only price, greeks, "
                "calibrate, implied_volatility and exposure take a list."
            )
        problem, seeds = Problem.of(model, contract), seeds_from(_as_key(key))
        return Request(
            problem, seeds, Placement.of(mesh, chunk_size), as_flag("progress", progress)
        )

    @staticmethod
    def each(model: object, contracts: Sequence[Contract], *options: object) -> list["Request"]:
        """One for each contract of a book. `options` are the rest of the arguments of `of`."""
        requests = []
        for number, contract in enumerate(contracts):
            try:
                requests.append(Request.of(model, contract, *options))
            except ValueError as error:
                error.add_note(f"This arose for contract {number} of the list.")
                raise
        return requests

    def fit(self, method: Method | Quadrature | None) -> tuple[Policy, Array | None]:
        """The policy, and any shift of the draws that it was fitted under."""
        if isinstance(method, Quadrature):
            return keyless.fit(self.problem.model, self.problem.contract, method), None
        problem, process = self.problem, stop_gradient(self.problem.fitting)
        method = self._completed(method_for(process) if method is None else method)
        dates, length = len(problem.dates), process.schedule.length
        staged = dataclasses.replace(
            stop_gradient(method.staged(process.assets, process.size)),
            regression=method.regression.sized_for(dates, length, process.assets),
        )
        if is_traced(self._has_corner) or self._has_corner:
            process = process.with_grids(MOST_GRIDS)
        shift = None
        if method.importance:
            process = process.with_numeraire(numeraire_for(process, stop_gradient(problem.model)))
            shift = girsanov_shift(process)
        draws = self._draws(method.sampler, self.seeds.fitting)
        pooled = method.regression.pools_dates(process)
        by_date, price_range = learn(
            process.with_importance(shift), staged, draws, pooled, self.placement, self.progress
        )
        by_date = resized(by_date, dates - 1)
        status = _fit_status(Status.of(method.regression.conditions(), problem.status), by_date)
        terms = problem.terms.with_grids(process.terms.grids)
        parts = terms, by_date, price_range, process.assets, process.size, process.numeraire
        method = with_plain_suggestions(method, process, stop_gradient(problem.model))
        return stop_gradient(Policy(method, problem.dates, status, *parts)), shift

    def valuation(
        self, method: Method | Quadrature | None, policy: Policy | None, options: ValuationOptions
    ) -> tuple[Valuation, Policy, Status]:
        """How to value, the policy to value, and the status of all that was given."""
        process, (paths, sampler, control, importance) = self.problem.valuation, options
        paths = None if paths is None else as_count("paths", paths)
        sampler = None if sampler is None else as_sampler(sampler)
        control = None if control is None else as_flag("control", control)
        importance = None if importance is None else as_flag("importance", importance)
        if not process.market.can_simulate:
            self._check_draws(sampler or Independent(), bool(control or importance))
            sampler, control, importance = Independent(), False, False
        paths = _paths(process, "valuation", paths, budgets.valuation_paths(process))
        if method is not None and policy is not None:
            raise ValueError("Give method, to fit a policy, or policy, to value one; not both.")
        policy, shift = self.fit(method) if policy is None else (self._checked(policy), None)
        status = Status.of([_matching_dates(self.problem, policy)], self.problem.status)
        process = process.with_grids(policy._terms.grids).with_numeraire(policy._numeraire)
        if policy.method.importance if importance is None else importance:
            shift = girsanov_shift(stop_gradient(process)) if shift is None else shift
            process = process.with_importance(shift)
        sampler = sampler or policy.method.sampler
        valuation = Valuation(
            process,
            stop_gradient(policy._rule(process.terms, process.schedule.length)),
            self._draws(sampler, self.seeds.valuation),
            self.placement,
            extrapolation(process.terms.grids, self._has_corner),
            policy.method.control if control is None else control,
            paths,
            sampler.replicates,
        )
        return valuation, policy, status

    def once_differentiable(
        self, result: Tree, figures: Callable[[Tree], Array | tuple[Array, ...]]
    ) -> Tree:
        """Refuse the derivatives that autodiff would get wrong. Concrete inputs have none."""
        leaves = jax.tree.leaves(self.problem.valuation)
        inputs = [leaf for leaf in leaves if is_traced(leaf) and eqx.is_inexact_array(leaf)]
        if not inputs:
            return result
        watched = inputs if may_jump(self.problem.terms) else []
        return eqx.tree_at(
            figures, result, replace_fn=lambda x: first_order(x, self.jumps, watched)
        )

    @functools.cached_property
    def jumps(self) -> Scalar:
        """1 if the payoff is discontinuous."""
        if may_jump(self.problem.terms):
            return payoff_jumps(stop_gradient(self.problem.valuation))
        return to_device(np.zeros(()))

    def require_simulation(self, reason: str) -> None:
        simulation_of(self.problem.valuation.market, reason)

    def _completed(self, method: Method) -> Method:
        """The method with its features and its number of paths filled in."""
        require_type(
            "method", method, Method, "a LongstaffSchwartz, TsitsiklisVanRoy or Quadrature"
        )
        method, process = stop_gradient(with_array_leaves(method)), self.problem.fitting
        self._check_draws(method.sampler, method.control or method.importance)
        natural = method.regression.natural_features(process.market.positive)
        return dataclasses.replace(
            method,
            paths=_paths(process, "fitting", method.paths, _DEFAULT_FITTING_PATHS),
            features=method.features or (natural if method.basis.standardized else RawPrices()),
        )

    def _checked(self, policy: Policy) -> Policy:
        require_type("policy", policy, Policy, "a Policy from fit or load")
        dates, process = self.problem.dates, self.problem.valuation.with_grids(policy._terms.grids)
        if policy.dates.shape != dates.shape:
            raise ValueError(
                f"policy was fitted on dates of shape {policy.dates.shape}, but the contract has "
                f"{len(dates)} dates. Fit a policy for this contract."
            )
        has_places = process.terms.places_among(policy._terms) is not None
        for what, fitted, given in (
            ("assets", policy.assets, process.assets),
            ("numbers in its state", policy.state_size, process.size),
            (
                "positions of the holder",
                policy._terms.modes,
                (policy._terms if has_places else process.terms).modes,
            ),
        ):
            if fitted != given:
                raise ValueError(
                    f"policy was fitted for {fitted} {what}, but this model and contract have "
                    f"{given}. Fit a policy for them."
                )
        return stop_gradient(with_array_leaves(policy))

    def _check_draws(self, sampler: Sampler, reduces_variance: bool) -> None:
        if reduces_variance or not isinstance(sampler, Independent):
            self.require_simulation("sampler, control and importance change the draws")

    def _draws(self, sampler: Sampler, seed: Seed) -> Draws:
        process = self.problem.valuation
        dates, length = len(self.problem.dates), process.schedule.length
        return process.market.draws_for(Draws(sampler, seed), dates, length)

    @functools.cached_property
    def _has_corner(self) -> EitherArray:
        return extrapolates_at_a_corner(self.problem)


@numpy_unless_traced
def _fit_status(given: Status, by_date: FitsByDate | None) -> Status:
    xp = namespace(given, by_date)
    is_finite = xp.array([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(by_date)], bool)
    failure = "the fit met a NaN or infinity in the payoff, features, basis or paths"
    return given | Status.flagging({failure: ~is_finite.all()})


def _matching_dates(problem: Problem, policy: Policy) -> Condition:
    return Condition(
        "the contract's dates must be those that the policy was fitted on: fit again",
        lambda xp, dates, fitted: xp.all(abs(dates - fitted) <= _DATE_TOLERANCE * fitted[-1]),
        (problem.dates, policy.dates),
    )


def _as_key(key: object) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == jnp.uint32 and shape in _RAW_KEYS:
        return jax.random.wrap_key_data(jnp.asarray(key), impl=_RAW_KEYS[shape])
    is_key = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not is_key or shape != ():
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    assert isinstance(key, jax.Array)
    return key


def _paths(process: Process, purpose: str, wanted: int | None, default: int) -> int:
    """The paths wanted; otherwise all that are given, or the default."""
    available = process.market.most_paths
    if available is not None and available < (wanted or 2):
        raise ValueError(
            f"The given Paths have {available} rows for {purpose}, and {wanted or 'at least 2'} "
            "are needed. Change paths or fitting_paths."
        )
    return wanted or available or default
