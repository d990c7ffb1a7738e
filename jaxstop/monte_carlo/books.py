"""Fit the contracts of a book, and set them on one Brownian motion."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.compilation import compiled
from ..backend.loops import padded_length
from ..contracts.contract import Book, Contract
from ..core.schedule import Schedule
from ..core.simulation import Simulation
from ..defaults import budgets
from ..defaults.choose_method import method_in_book
from ..methods.method import Method
from ..methods.no_regression import NoRegression
from ..methods.quadrature import Quadrature
from ..models.price_source import PriceSource
from ..models.volatility import with_volatility
from ..problem import MAX_MODES, Problem, Requirements
from ..results.policy import Policy
from ..samplers.sampler import REPLICATES
from ..samplers.shared_draws import SharedDraws, branches
from ..support.arrays import stop_gradient
from ..support.checks import naming_contract
from ..support.host import entries_of
from .options import Options
from .setup import FittedContract, fitted_contracts
from .sharing import all_take_the_same_steps, mostly_share_paths
from .valuation import Valuation

# Schedules up to each of these padded lengths are padded further, to the longest among them, so
# that a payoff compiles once for them all. One date needs no fit, and stays as it is.
_TIERS = (1, 56, 224)


def problems_of(
    model: PriceSource,
    book: Book,
    method: object = None,
    policy: object = None,
    volatilities: Array | None = None,
    reads_values: bool = False,
) -> list[Problem]:
    """Posed to suit any method, or any policy for each."""
    if isinstance(book, Contract):
        return [Problem.of(model, book, _requirements(method, policy, reads_values))]
    model, problems = model._calibrated() if isinstance(model, PriceSource) else model, []
    for number, own_policy in enumerate(one_for_each(policy, len(book))):
        own, requirements = model, _requirements(method, own_policy, reads_values)
        if volatilities is not None:
            own = with_volatility(model, entries_of(volatilities, number))
        with naming_contract(number):
            problems.append(Problem.of(own, book[number], requirements))
    return problems


def _requirements(method: object, policy: object, reads_values: bool) -> Requirements:
    if isinstance(policy, Policy):
        has_fit = not isinstance(policy.method, NoRegression)
        return Requirements(fitted=policy._terms, reads_values=has_fit)
    if isinstance(method, Quadrature):
        return Requirements(most_modes=MAX_MODES)
    return Requirements(reads_values=reads_values or method is not None)


def one_for_each(policies: object, count: int) -> Sequence[object]:
    if policies is None:
        return [None] * count
    if not isinstance(policies, Sequence) or len(policies) != count:
        raise ValueError(f"policy must be a list of {count}, one for each contract.")
    return policies


def fitted_book(
    problems: Sequence[Problem],
    method: Method | Quadrature | None,
    policies: object,
    options: Options,
    for_greeks: bool = False,
) -> list[FittedContract]:
    padded, given = padded_alike(problems), one_for_each(policies, len(problems))
    processes = [problem.valuation for problem in problems]
    if options.paths is None and processes[0].market.can_simulate:
        paths = budgets.book_paths(processes, for_greeks, mostly_share_paths(processes))
        options = options._replace(paths=paths)
    methods = methods_for(padded, method, given, for_greeks)
    book = fitted_contracts(padded, methods, given, options)
    # Replicates keep the sums apart, so that a total's error can see how the contracts covary.
    valuations = [
        dataclasses.replace(fitted.valuation, replicates=REPLICATES, has_figures_by_date=for_greeks)
        for fitted in book
    ]
    # On the same steps their draws agree already, and a sampler's own construction beats bridges.
    if not all_take_the_same_steps([problem.valuation for problem in padded]):
        valuations = _on_one_motion(valuations)
    return [fitted._replace(valuation=x) for fitted, x in zip(book, valuations, strict=True)]


def methods_for(
    problems: Sequence[Problem],
    method: Method | Quadrature | None,
    policies: Sequence[object],
    for_greeks: bool = False,
) -> list[Method | Quadrature | None]:
    """The method that is given, or else a book's default for each contract that needs a fit."""
    on_same_steps = all_take_the_same_steps([problem.valuation for problem in problems])
    return [
        method_in_book(stop_gradient(problem.fitting), len(problems), for_greeks, on_same_steps)
        if method is None and policy is None and problem.needs_fit
        else method
        for problem, policy in zip(problems, policies, strict=True)
    ]


def padded_alike(problems: Sequence[Problem]) -> list[Problem]:
    lengths = shared_lengths([problem.valuation.schedule.length for problem in problems])
    return list(map(Problem.padded, problems, lengths))


def shared_lengths(counts: Sequence[int], tiers: Sequence[int] = _TIERS) -> list[int]:
    """For each count of dates, the length to pad it to."""
    lengths = set(map(padded_length, counts))

    def shared(length: int) -> int:
        tier = next((limit for limit in tiers if length <= limit), length)
        return max(other for other in lengths if other <= tier)

    return [shared(padded_length(count)) for count in counts]


def _on_one_motion(valuations: list[Valuation]) -> list[Valuation]:
    processes = stop_gradient([valuation.process for valuation in valuations])
    ends = [step_ends(p.market, p.schedule) for p in processes if isinstance(p.market, Simulation)]
    if not ends:
        return valuations  # Given paths are shared as they are.
    return [
        dataclasses.replace(v, draws=SharedDraws(v.draws.sampler, v.draws.seed, branch=branch))
        for v, branch in zip(valuations, branches(ends), strict=True)
    ]


@compiled
def step_ends(market: Simulation, schedule: Schedule) -> Float[Array, " steps"]:
    dates = jnp.arange(schedule.length, dtype=jnp.int32)
    return jax.vmap(lambda date: market.grid(schedule, date)[1])(dates).ravel()
