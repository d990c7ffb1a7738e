"""What each verb does by Monte Carlo, for one contract or a book."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from ..backend.compilation import is_transformed
from ..backend.executables import compiling_ahead
from ..contracts.contract import Book, Contract
from ..core.simulation import simulation_of
from ..defaults import budgets
from ..defaults.choose_method import method_for
from ..defaults.smoothness import (
    counts_crossings,
    extrapolates_at_a_corner,
    jumps_in,
    missed_jumps_in,
)
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..models.price_source import PriceSource
from ..problem import Problem
from ..results.books import Policies, stacked
from ..results.estimate import Estimate
from ..results.greeks import Greeks
from ..results.implied_volatility import ImpliedVolatility
from ..results.policy import Policy
from ..results.price import Price
from ..results.status import Status
from ..support.arrays import as_array, concrete, namespace, stop_gradient, to_device
from ..support.checks import POSITIVE, enforce, within
from ..support.derivatives import JUMP_MESSAGE
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray, Numbers, Scalar
from .books import fitted_book, methods_for, padded_alike, problems_of
from .cash_flows import cash_flows_on_paths
from .fitting import Unfitted, fitted_policies
from .greeks import greek_sums, greeks_from, total_greeks
from .implied_volatility import implied_by_search
from .options import Options
from .price import PriceSums, once_differentiable, policy_value, total_of
from .setup import FittedContract, counting_crossings, fitted_contract
from .tolerance import sums_within


@dataclasses.dataclass(frozen=True)
class MonteCarloEngine:
    options: Options
    method: Method | Quadrature | None = None
    policy: Policy | Sequence[Policy] | None = None
    tolerance: Numbers | None = None

    def fit(self, model: PriceSource, book: Book) -> Policy | list[Policy]:
        problems = padded_alike(problems_of(model, book, self.method, reads_values=True))
        methods = [self.method]
        if isinstance(book, list):
            methods = methods_for(problems, self.method, [None] * len(book))
        unfitted = list(map(Unfitted, problems, methods, map(extrapolates_at_a_corner, problems)))
        policies = [fitted.policy for fitted in fitted_policies(unfitted, self.options)]
        return policies if isinstance(book, list) else policies[0]

    def price(
        self, model: PriceSource, book: Book, positions: Array, volatilities: Array | None
    ) -> Price:
        problems = problems_of(model, book, self.method, self.policy, volatilities)
        tolerance, progress = self._checked_tolerance(problems[0]), self.options.progress
        fitted = [counting_crossings(own) for own in self._fitted(problems, book)]
        valuations = [own.valuation for own in fitted]
        sums, expected = sums_within(tolerance, valuations, positions, progress)
        prices = [
            once_differentiable(
                policy_value(found, own.policy, own.status.expecting(expected))[0],
                Price._values,
                own.problem,
            )
            for own, found in zip(fitted, sums, strict=True)
        ]
        if isinstance(book, Contract):
            return prices[0]
        result = stacked([dataclasses.replace(x, _profile=None, policy=None) for x in prices])
        total = _total(result.value, positions, stop_gradient(sums))
        return dataclasses.replace(result, total=total, policies=_policies(fitted))

    def greeks(
        self, model: Model, book: Book, positions: Array, volatilities: Array | None
    ) -> Greeks:
        problems = problems_of(model, book, self.method, self.policy, volatilities)
        simulation_of(problems[0].valuation.market, "greeks moves the parameters of the paths")
        jumps = [missed_jumps_in(problem) for problem in problems]
        if any(map(concrete, jumps)):
            raise NotImplementedError(JUMP_MESSAGE)
        fitted = self._fitted(problems, book, for_greeks=True)
        fitted = [counting_crossings(own, for_greeks=True) for own in fitted]
        sums = greek_sums(fitted, jumps, self.options)
        if isinstance(book, Contract):
            return dataclasses.replace(greeks_from(sums[0]), policy=fitted[0].policy)
        result = stacked([greeks_from(own) for own in sums])
        total = total_greeks(sums, positions, result.status)
        return dataclasses.replace(result, total=total, policies=_policies(fitted))

    def cash_flows(self, model: PriceSource, sheet: Contract) -> tuple[Problem, Estimate, Status]:
        (problem,) = problems_of(model, sheet, self.method, self.policy)
        options, process = self.options._replace(control=False), problem.valuation
        if options.paths is None and process.market.can_simulate:
            options = options._replace(paths=budgets.greeks_paths(process))
        _, policy, valuation, given = fitted_contract(problem, self.method, self.policy, options)
        return problem, *cash_flows_on_paths(valuation, given, policy.status)

    def implied_volatility(self, model: Model, book: Book, quotes: Array) -> ImpliedVolatility:
        price = functools.partial(self.price, positions=to_device(np.ones(())), volatilities=None)
        return implied_by_search(compiling_ahead(price), model, book, quotes)

    def _fitted(
        self, problems: list[Problem], book: Book, for_greeks: bool = False
    ) -> list[FittedContract]:
        method, options = self.method, self.options
        if isinstance(book, list):
            return fitted_book(problems, method, self.policy, options, for_greeks)
        (problem,) = problems
        if for_greeks and method is None and self.policy is None and problem.needs_fit:
            method = method_for(stop_gradient(problem.fitting), for_greeks=True)
        has_jumps = (
            for_greeks and counts_crossings(problem) and bool(concrete(jumps_in(problem)) != 0)
        )
        if for_greeks and options.paths is None:
            options = options._replace(paths=budgets.greeks_paths(problem.valuation, has_jumps))
        if has_jumps and options.control is None and problem.terms.observations is not None:
            # It would double the steps, and the noise lies in the jumps, which it does not reach.
            options = options._replace(control=False)
        return [fitted_contract(problem, method, self.policy, options)]

    def _checked_tolerance(self, problem: Problem) -> Scalar | None:
        if self.tolerance is None:
            return None
        simulation_of(problem.valuation.market, "tolerance adds paths")
        tolerance = as_array("tolerance", self.tolerance)
        enforce([within("tolerance", tolerance, POSITIVE)])
        return tolerance


def _policies(book: Sequence[FittedContract]) -> Policies | None:
    """A transformation could not return all that a user's contract may hold."""
    policies = tuple(fitted.policy for fitted in book)
    return None if is_transformed([fitted.valuation for fitted in book]) else Policies(policies)


@numpy_unless_traced
def _total(values: EitherArray, positions: EitherArray, sums: list[PriceSums]) -> Estimate:
    """A price that is NaN makes the total so."""
    xp, value = namespace(values, positions, sums), (positions * values).sum()
    error = total_of(sums, stop_gradient(positions)).stderr
    return Estimate(xp.asarray(value), xp.where(xp.isnan(value), xp.nan, error))
