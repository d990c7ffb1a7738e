"""Choose a method from the structure of a problem."""

from typing import Literal

from ..contracts.contract import Contract
from ..contracts.restriction import on_its_parts
from ..core.process import Process
from ..methods.longstaff_schwartz import LongstaffSchwartz
from ..methods.method import Method
from ..methods.tsitsiklis_van_roy import TsitsiklisVanRoy
from ..models.model import Model
from ..models.paths import Paths
from ..problem import Problem
from ..regression.bases.basis import Basis
from ..regression.bases.hermite import Hermite
from ..regression.bases.spline import Spline
from ..regression.least_squares import LeastSquares
from ..regression.measures import Simulated, is_homogeneous
from ..regression.network import Network
from ..regression.pseudo_regression import PseudoRegression
from ..regression.regression import Regression
from ..samplers.sobol import Sobol
from ..support.arrays import stop_gradient
from ..support.checks import as_count
from ..support.settings import with_usual_promotion
from ..support.types import Count
from . import budgets
from .features import FeatureChoice, default_features, is_small
from .heavy_tails import tempered

# Pseudo regression finds one Gram matrix, not one a date, but follows the policy from every
# date to the end. That pays for a large basis on a short schedule.
_PSEUDO_MOST_DATES = 14
_PSEUDO_LEAST_FUNCTIONS = 50
# A network errs mostly by its targets' noise, which fitted values have less of than cash flows do.
# Their bias adds up only over more dates.
_FITTED_TARGETS_MOST_DATES = 14
# Wide enough for the policy to serve a bumped spot, and narrow enough to lose nothing at its own.
_DISPERSION = 0.3
# By the number of features: past these degrees float32 resolves no more.
_HIGHEST_DEGREES, _HIGHEST_DEGREE_OTHERWISE = {1: 10, 2: 7}, 6
_SPLINE_CELLS = (16, 56)
# The cost of a feature that is for a network alone: no degree affords it.
_UNREAD = 99


@with_usual_promotion
def choose_method(
    model: Model | Paths,
    contract: Contract,
    *,
    paths: Count | None = None,
    regression: Literal["pseudo", "least_squares", "network"] | None = None,
) -> Method:
    """The Monte Carlo method that `price`, `fit` and `bounds` use for one contract by default.

    **Arguments:**

    - `model`, `contract`: the problem, as for `price`.
    - `paths`: how many to fit on. Fewer also shrink the basis.
    - `regression`: "pseudo", "least_squares" or "network" to insist on one.

    **Returns:** a `LongstaffSchwartz`; or a `TsitsiklisVanRoy` for a network on few dates, and for
    pseudo regression on many modes and dates. Adjust it with `dataclasses.replace`.
    """
    if regression not in (None, "pseudo", "least_squares", "network"):
        raise ValueError(
            f'regression must be "pseudo", "least_squares", "network" or None; got {regression!r}.'
        )
    count = None if paths is None else as_count("paths", paths)
    problem = Problem.of(*on_its_parts(model, contract))
    return method_for(stop_gradient(problem.fitting), count, regression)


def method_for(
    process: Process, paths: int | None = None, kind: str | None = None, for_greeks: bool = False
) -> Method:
    learns = kind == "network" or (kind is None and budgets.suits_network(process, paths))
    chosen, can_simulate = default_features(process, learns), process.market.can_simulate
    paths = paths or budgets.fitting_paths(process, chosen.total, learns)
    basis = _basis(process, chosen, budgets.most_functions(process, paths, learns))
    if learns:
        regression: Regression = _network(process, paths)
    else:
        suits_pseudo = kind is None and _suits_pseudo(process, basis, chosen.count)
        regression = _linear(process, basis, is_pseudo=kind == "pseudo" or suits_pseudo)
    return _recursion(process, regression, paths)(
        regression,
        basis,
        paths=budgets.fitting_paths(process, chosen.total, learns, True) if for_greeks else paths,
        features=tempered(chosen.features, process),
        sampler=Sobol() if can_simulate else None,
        control=can_simulate,
        importance=can_simulate and process.terms.pays_only_amounts,
        correct_boundary=can_simulate and process.terms.action_count == 2,
    )


def method_in_book(
    process: Process, contracts: int, for_greeks: bool = False, on_same_steps: bool = False
) -> Method:
    """Where schedules differ, least squares serves even and uneven ones with one program."""
    learns = budgets.suits_network(process) and not is_small(process)
    features = default_features(process, learns).total
    paths = budgets.fitting_paths(process, features, learns)
    if not (for_greeks or learns) and process.market.can_simulate:
        paths = budgets.fitting_paths_in_book(process, features, paths, contracts)
    kind = "network" if learns else "least_squares"
    is_free = on_same_steps and not budgets.suits_network(process)
    return method_for(process, paths, None if is_free else kind, for_greeks)


def _recursion(process: Process, regression: Regression, paths: int) -> type[Method]:
    if isinstance(regression, Network):
        follows = process.schedule.length > _FITTED_TARGETS_MOST_DATES
    elif isinstance(regression, PseudoRegression) and not process.terms.is_option:
        follows = budgets.affords_following(process, paths)
    else:
        follows = True
    return LongstaffSchwartz if follows else TsitsiklisVanRoy


def _network(process: Process, paths: int) -> Network:
    return Network(
        steps=budgets.training_steps(process, paths),
        in_the_money=process.terms.is_option,
        dispersion=_DISPERSION if process.market.can_simulate else None,
    )


def _linear(process: Process, basis: Basis, is_pseudo: bool) -> Regression:
    """Only an option is in or out of the money."""
    split = process.terms.is_option
    # Neighbouring levels differ by a sliver of their values, which a polynomial's rounding blurs.
    passes = int(not split and process.terms.modes > 1 and isinstance(basis, Hermite))
    if is_pseudo:
        measure = Simulated(_DISPERSION)
        return PseudoRegression(measure, in_the_money=split, clip=not split, residual_passes=passes)
    dispersion = _DISPERSION if process.market.can_simulate else None
    return LeastSquares(
        in_the_money=split, dispersion=dispersion, clip=not split, residual_passes=passes
    )


def _suits_pseudo(process: Process, basis: Basis, features: int) -> bool:
    """Whether one sample serves all dates, and that pays. Dates that jit hides pass for even."""
    return (
        is_homogeneous(process) is not False
        and process.schedule.length <= _PSEUDO_MOST_DATES
        and process.terms.action_count == 2
        and isinstance(basis, Hermite)
        and basis.count(features) >= _PSEUDO_LEAST_FUNCTIONS
    )


def _basis(process: Process, chosen: FeatureChoice, most_functions: int) -> Basis:
    least, most = _SPLINE_CELLS
    if not process.terms.is_option and chosen.total == 1 and most_functions > least:
        return Spline(min(max(most_functions // 2, least), most))
    highest = _HIGHEST_DEGREES.get(chosen.count, _HIGHEST_DEGREE_OTHERWISE)
    costs = chosen.costs
    if chosen.count < chosen.total:
        costs = (*(costs + costs[-1:] * chosen.count)[: chosen.count], _UNREAD)
    unequal = costs if max(costs[: chosen.total]) > 1 else None
    bases = [Hermite(degree=degree, payoff=True, costs=unequal) for degree in range(highest, 0, -1)]
    return next((x for x in bases if x.count(chosen.count) <= most_functions), bases[-1])
