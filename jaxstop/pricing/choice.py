"""Choose a method from the structure of a problem."""

from typing import Literal

from ..contracts.contract import Contract
from ..designs.measures import Simulated, is_homogeneous
from ..induction.methods import LongstaffSchwartz, Method
from ..induction.regressions import LeastSquares, PseudoRegression, Regression
from ..models.model import Model
from ..models.recorded import Paths
from ..process.problem import Problem
from ..process.process import Process
from ..regression.bases import Hermite
from ..sampling.sobol import Sobol
from ..support.arrays import Count, stop_gradient
from ..support.checks import as_count
from ..support.settings import with_usual_promotion
from . import budgets
from .default_features import Chosen, default_features
from .tempering import tempered

# Pseudo regression finds one Gram matrix, not one a date, but follows the policy from every
# date to the end. That pays for a large basis on a short schedule.
_PSEUDO_MOST_DATES = 14
_PSEUDO_LEAST_FUNCTIONS = 50
# Wide enough for the policy to serve a bumped spot, and narrow enough to lose nothing at its own.
_DISPERSION = 0.3
# By the number of features: past these degrees float32 resolves no more.
_HIGHEST_DEGREES, _HIGHEST_DEGREE_OTHERWISE = {1: 10, 2: 7}, 6


@with_usual_promotion
def choose_method(
    model: Model | Paths,
    contract: Contract,
    *,
    paths: Count | None = None,
    regression: Literal["pseudo", "least_squares"] | None = None,
) -> Method:
    """The method that the verbs use when given none.

    **Arguments:**

    - `model`, `contract`: the problem, as for `price`.
    - `paths`: how many to fit on. Fewer also shrink the basis.
    - `regression`: "pseudo" or "least_squares" to insist on one.

    **Returns:** a `LongstaffSchwartz`. Adjust it with `dataclasses.replace`.
    """
    if regression not in (None, "pseudo", "least_squares"):
        raise ValueError(
            f'regression must be "pseudo", "least_squares" or None; got {regression!r}.'
        )
    count = None if paths is None else as_count("paths", paths)
    return method_for(stop_gradient(Problem.of(model, contract).fitting), count, regression)


def method_for(
    process: Process, paths: int | None = None, kind: str | None = None, for_greeks: bool = False
) -> Method:
    chosen, can_simulate = default_features(process), process.market.can_simulate
    paths = paths or budgets.fitting_paths(process, chosen.count)
    basis = _basis(chosen, budgets.most_functions(process, paths))
    regression: Regression
    if kind == "pseudo" or (kind is None and _suits_pseudo(process, basis.count(chosen.count))):
        regression = PseudoRegression(Simulated(_DISPERSION), in_the_money=True)
    else:
        regression = LeastSquares(
            in_the_money=True, dispersion=_DISPERSION if can_simulate else None
        )
    return LongstaffSchwartz(
        regression,
        basis,
        paths=budgets.fitting_paths(process, chosen.count, True) if for_greeks else paths,
        features=tempered(chosen.features, process),
        sampler=Sobol() if can_simulate else None,
        control=can_simulate,
        importance=can_simulate,
        correct_boundary=can_simulate,
    )


def _suits_pseudo(process: Process, functions: int) -> bool:
    """Whether one sample serves all dates, and that pays. Dates that jit hides pass for even."""
    return (
        is_homogeneous(process) is not False
        and process.schedule.length <= _PSEUDO_MOST_DATES
        and functions >= _PSEUDO_LEAST_FUNCTIONS
    )


def _basis(chosen: Chosen, most_functions: int) -> Hermite:
    highest = _HIGHEST_DEGREES.get(chosen.count, _HIGHEST_DEGREE_OTHERWISE)
    costs = chosen.costs if max(chosen.costs[: chosen.count]) > 1 else None
    bases = [Hermite(degree=degree, payoff=True, costs=costs) for degree in range(highest, 0, -1)]
    return next((x for x in bases if x.count(chosen.count) <= most_functions), bases[-1])
