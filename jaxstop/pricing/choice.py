"""Choose a method from the structure of a problem.

Every count follows from types and shapes, never from values, so one choice holds under `jit`,
`vmap` and `grad` and in any units. What does depend on values is kept in arrays.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..chain.pilots import scattered_prices
from ..chain.problem import Problem
from ..contracts.memory import KnockOut
from ..contracts.payoffs import Basket, Geometric, MaxCall, MinPut, Vanilla
from ..induction.backward import count_features
from ..induction.methods import LongstaffSchwartz, Method
from ..models.diffusions import BlackScholes
from ..models.model import Traits
from ..models.recorded import Paths
from ..regression.bases import Hermite
from ..regression.features import (
    Features,
    Largest,
    LogPrices,
    RawPrices,
    Smallest,
    Underlying,
    logarithm,
)
from ..regression.least_squares import LeastSquares
from ..regression.measures import Simulated
from ..regression.pseudo import PseudoRegression
from ..regression.summaries import FEW_ASSETS, Composition, Contest, Probed
from ..sampling.sobol import Sobol
from ..support.arrays import frozen, row_max, row_min, safe_divide
from ..support.checks import as_count
from ..support.compilation import compiled
from . import budgets

# Pseudo regression finds one Gram matrix, not one a date, but follows the policy from every
# date to the end. That pays for a large basis on a short schedule.
_PSEUDO_MOST_DATES = 12
_PSEUDO_LEAST_FUNCTIONS = 50
_DISPERSION = 0.3

Costs = tuple[int, ...]


def choose_method(
    model: Any, contract: Any, *, paths: Any = None, regression: Any = None
) -> Method:
    """The method that the verbs use when given none. Adjust it with `dataclasses.replace`.

    `paths` counts fitting paths; fewer also shrink the basis. `regression` is "pseudo" or
    "least_squares" to insist on one.
    """
    if regression not in (None, "pseudo", "least_squares"):
        raise ValueError(
            f'regression must be "pseudo", "least_squares" or None; got {regression!r}.'
        )
    paths = None if paths is None else as_count("paths", paths)
    return method_for(frozen(Problem.of(model, contract)), paths, regression)


@compiled
def method_for(problem: Problem, paths: int | None, regression: str | None) -> Method:
    chain, model = problem.chain(), problem.model
    features, costs = _features(problem)
    costs = (1,) * (chain.size - chain.assets) + costs
    count = count_features(chain, features)
    paths = paths or budgets.fitting_paths(problem, count)
    basis = _basis(count, costs, budgets.most_functions(problem, paths))
    if regression is None and not isinstance(model, Paths):
        shares_sample = model.homogeneous and not chain.memory_size
        is_short = len(chain.dates) <= _PSEUDO_MOST_DATES
        is_large = basis.count(count) >= _PSEUDO_LEAST_FUNCTIONS
        regression = "pseudo" if shares_sample and is_short and is_large else None
    chosen: Any = PseudoRegression(Simulated(_DISPERSION), in_the_money=True)
    if regression != "pseudo":
        dispersion = None if isinstance(model, Paths) else _DISPERSION
        chosen = LeastSquares(in_the_money=True, dispersion=dispersion)
    options: Any = (
        {}
        if isinstance(model, Paths)
        else {"sampler": Sobol(), "control": True, "importance": True, "correct_boundary": True}
    )
    return frozen(LongstaffSchwartz(chosen, basis, paths=paths, features=features, **options))


def _basis(features: int, costs: Costs, most_functions: int) -> Hermite:
    highest = {1: 10, 2: 7}.get(features, 6)
    uneven = costs if max(costs[:features]) > 1 else None
    bases = [Hermite(degree=degree, payoff=True, costs=uneven) for degree in range(highest, 0, -1)]
    return next((basis for basis in bases if basis.count(features) <= most_functions), bases[-1])


def _features(problem: Problem) -> tuple[Features, Costs]:
    chain = problem.chain()
    assets, log, core = chain.assets, chain.positive, chain.payoff.core()
    every_price = LogPrices() if log else RawPrices()
    if assets == 1:
        return every_price, (1,)
    count, traits = min(assets, FEW_ASSETS), _traits(problem)
    if isinstance(core, MaxCall | MinPut):
        if traits.alike:
            ranked = Largest if isinstance(core, MaxCall) else Smallest
            return ranked(count=count, log=log), (1, 1, 2, 2, 3)
        contest = Contest(jnp.asarray(float(core.sign)), traits, min(assets, 3), log)
        return contest, (1,) if assets == 2 else (1, 1, 2, 2, 2, 3)
    if isinstance(core, Vanilla) and not isinstance(chain.payoff, KnockOut):
        model = problem.model
        if (
            isinstance(core, Geometric)
            and isinstance(model, BlackScholes)
            and not model.cash_dividends
        ):
            return Underlying(core, log=True), (1,)
        if isinstance(core, Basket) and assets > 2:
            return Composition(core, traits, log and core.weights is None), (1, 2)
        if assets == 2:
            return every_price, (1,)
    return _probe(problem, traits, count), (1,) * FEW_ASSETS + (2,)


def _traits(problem: Problem) -> Traits:
    model, horizon = problem.model, problem.dates[-1]
    if not isinstance(model, Paths) and (traits := model._traits(horizon)) is not None:
        return traits
    prices = scattered_prices(problem.chain(), 1.0)
    rows = logarithm(prices) if problem.chain().positive else prices
    return Traits(rows.std(1), jnp.zeros(()), jnp.zeros(()))


def _probe(problem: Problem, traits: Traits, count: int) -> Probed:
    """Test on scattered prices whether the payoff reads only an extreme, or ignores their order."""
    chain, prices = problem.chain(), scattered_prices(problem.chain(), 2.0)

    def amount(prices: Array) -> Array:
        time, memory = chain.dates[-1], chain.blank_memory(prices.shape[1])
        return chain.payoff.amount(time, prices, chain.payoff.remember(0, time, prices, memory))

    amounts, pull_back = jax.vjp(amount, prices)

    def unchanged(other: Array) -> Array:
        changes = amount(jnp.broadcast_to(other, prices.shape)) - amounts
        return jnp.abs(changes).max() <= 1e-4 * jnp.abs(amounts).max()

    reads_smallest = unchanged(row_min(prices))
    is_contest = reads_smallest | unchanged(row_max(prices))
    if traits.alike and chain.assets <= FEW_ASSETS:
        is_contest |= unchanged(jnp.sort(prices, 0))
    slope = jnp.nan_to_num(pull_back(jnp.ones_like(amounts))[0]).sum(1)
    contest = Contest(
        jnp.where(reads_smallest, -1.0, 1.0).astype(prices.dtype), traits, count, chain.positive
    )
    return Probed(
        contest, is_contest.astype(prices.dtype), safe_divide(slope, jnp.abs(slope).sum())
    )
