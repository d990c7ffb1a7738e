"""What the verbs do without a key: quadrature, for one contract or a book."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.compilation import compiled
from ..backend.loops import each
from ..backend.user_code import has_user_code
from ..contracts.contract import Contract, Dated
from ..core.richardson import LatticeExtrapolation, lattice_extrapolation
from ..defaults.smoothness import extrapolates_at_a_corner, payoff_jumps
from ..methods.decision_rule import FitsByDate
from ..methods.quadrature import Quadrature
from ..models.model import Model, PriceSource
from ..problem import Problem, StepRequirements, has_scalar_spot, movable
from ..results.books import total
from ..results.estimate import Estimate
from ..results.greeks import Greeks
from ..results.policy import Policy
from ..results.price import Price
from ..results.status import Status
from ..support.arrays import is_traced, stop_gradient, to_device
from ..support.checks import enforce, require_type
from ..support.derivatives import first_order
from ..support.host import resized
from ..support.types import Scalar
from . import figures
from .books import Job, for_each
from .lattice import Table
from .layout import settings_for
from .scheme import Scheme
from .sweeps import ForwardSweep, backward


def method_without_key(method: object, **for_paths: object) -> Quadrature:
    """`for_paths` are the arguments that only Monte Carlo can use."""
    given = [name for name, value in for_paths.items() if value is not None]
    if given or not (method is None or isinstance(method, Quadrature)):
        what = f"{given[0]}=" if given else f"method={type(method).__name__}"
        raise ValueError(
            f"{what} is for Monte Carlo, which draws random numbers. Pass a key, such as "
            "key=jax.random.key(0)."
        )
    return method or Quadrature()


def fit(model: PriceSource, contract: Contract, method: Quadrature) -> Policy:
    """The price comes with it at little cost, and then one program serves both verbs."""
    require_type("contract", contract, Contract, "one contract, such as a Bermudan")
    policy = price(*stop_gradient((model, contract)), method).policy
    assert policy is not None
    return policy


def price(model: PriceSource, contract: Contract | Sequence[Contract], method: Quadrature) -> Price:
    if not isinstance(contract, Contract):
        result: Price = for_each(Pricing(method), model, contract)
        return dataclasses.replace(result, total=total(Estimate(result.value, result.stderr)))
    if _has_one_shape(model, contract):
        enforce([*model.conditions(), *contract.conditions()])
        return _priced_at_once(model, contract, method)
    return _priced(model, contract, method)


def greeks(model: Model, contract: Contract | Sequence[Contract], method: Quadrature) -> Greeks:
    if not isinstance(contract, Contract):
        result: Greeks = for_each(Hedging(method), model, contract)
        return dataclasses.replace(result, total=total(result))
    policy = fit(model, contract, method)
    return dataclasses.replace(Hedging(method)(model, contract), policy=policy)


class Pricing(Job):
    """The price without a policy."""

    method: Quadrature

    def __call__(
        self, model: PriceSource, contract: Contract, *columns: Array, least_steps: int = 1
    ) -> Price:
        problem, scheme, extrapolation = _posed(model, contract.refined(), self.method, least_steps)
        runs = [(scheme, settings_for("price")), (stop_gradient(scheme), settings_for("error"))]
        (fine, _), (coarse, _) = each(lambda run: backward(*run), runs)
        result = figures.price_from(fine, coarse, extrapolation, problem.status)
        return _refusing_to_move_jumps(result._for(problem.terms), problem)

    def value(self, model: PriceSource, contract: Contract, least_steps: int) -> Scalar:
        """Without its error, at half the cost."""
        problem, scheme, extrapolation = _posed(model, contract.refined(), self.method, least_steps)
        sweep, _ = backward(scheme, settings_for("price"))
        return figures.price_from(sweep, sweep, extrapolation, problem.status).value


class Hedging(Job):
    """The Greeks without a policy."""

    method: Quadrature

    def __call__(
        self, model: PriceSource, contract: Contract, *columns: Array, least_steps: int = 1
    ) -> Greeks:
        problem, scheme, extrapolation = _posed(model, contract.refined(), self.method, least_steps)
        model = problem.model
        assert isinstance(model, Model)
        moved, parameters, structure = movable(problem)
        sweep, runs = figures.slopes_of(figures.Motion(scheme, moved, parameters), extrapolation)

        def named(slopes: figures.Slopes, gamma: Array) -> dict[str, PyTree]:
            gradient = jax.tree.unflatten(structure, slopes.parameters)
            vega, rho = model._vega_and_rho(gradient)
            delta, is_scalar = model._delta(gradient, slopes.delta[None]), has_scalar_spot(model)
            return {
                "price": slopes.price,
                "delta": delta[0] if is_scalar else delta,
                "gamma": gamma if is_scalar else gamma[None, None],
                "vega": vega,
                "rho": rho,
                "theta": slopes.theta,
                "sensitivities": gradient,
            }

        found, status = figures.estimates(
            [named(*run) for run in runs], sweep, extrapolation, problem.status
        )
        return Greeks(**found, policy=None, status=status)


def _has_one_shape(model: PriceSource, contract: Contract) -> bool:
    """Whether no size of the problem depends on a value or is padded, and no code can go stale.

    Posing the problem takes longer than solving it, and can then be compiled too.
    """
    is_exact = isinstance(model, Model) and model.max_step is None
    return is_exact and not isinstance(contract, Dated) and not has_user_code((model, contract))


def _posed(
    model: PriceSource, contract: Contract, method: Quadrature, least_steps: int = 1
) -> tuple[Problem, Scheme, LatticeExtrapolation]:
    problem = Problem.of(model, contract, StepRequirements(least_steps, isolates_dividends=True))
    scheme = Scheme.of(problem, method)
    return (
        problem,
        scheme,
        lattice_extrapolation(scheme.process.terms.grids, extrapolates_at_a_corner(problem)),
    )


def _priced(model: PriceSource, contract: Contract, method: Quadrature) -> Price:
    problem, own, extrapolation = _posed(model, contract, method)
    refined = contract.refined()
    scheme = own if refined is contract else _posed(model, refined, method)[1]
    result, table, status, price_range = _solved(
        scheme, stop_gradient(own), extrapolation, problem.status
    )

    count, terms = len(problem.dates), problem.terms.with_grids(scheme.process.terms.grids)
    by_date = FitsByDate(resized(table, count - 1), None) if count > 1 else None
    filled_in = Quadrature(points=scheme.points)
    policy = Policy(filled_in, problem.dates, status, terms, by_date, price_range, 1, 1)
    profile, policy = stop_gradient((ForwardSweep(own, table), policy))
    result = dataclasses.replace(result._for(terms), _profile=profile, policy=policy)
    return _refusing_to_move_jumps(result, problem)


_priced_at_once = compiled(_priced)


@compiled
def _solved(
    scheme: Scheme, own: Scheme, extrapolation: LatticeExtrapolation, given: Status
) -> tuple[Price, Table, Status, Array]:
    """The price; and from the scheme on the contract's `own` dates, the parts of a policy."""
    runs = [
        (scheme, settings_for("price")),
        (scheme, settings_for("error")),
        (own, settings_for("policy")),
    ]
    (fine, _), (coarse, _), (fitted, table) = each(lambda run: backward(*run), runs)
    result = figures.price_from(fine, stop_gradient(coarse), extrapolation, given)
    return result, table, given | figures.failures(fitted), fitted.usual_prices


def _refusing_to_move_jumps(result: Price, problem: Problem) -> Price:
    """A jump is no obstacle to a derivative in the model. One in the payoff would miss it."""
    leaves = jax.tree.leaves(problem.valuation.terms)
    inputs = [leaf for leaf in leaves if is_traced(leaf) and eqx.is_inexact_array(leaf)]
    if not inputs or not has_user_code(problem.terms):
        return result
    zero = first_order(
        to_device(np.zeros(())), payoff_jumps(stop_gradient(problem.valuation)), inputs
    )
    return eqx.tree_at(Price._values, result, replace_fn=lambda value: value + zero)
