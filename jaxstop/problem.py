"""A model and a contract, checked against each other and made into a process."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .backend.staging import Staged, example, stage
from .contracts.contract import Contract
from .contracts.terms import Terms
from .core.calendar import calendar_of
from .core.market import Market
from .core.process import Process
from .core.recording import Recording
from .core.schedule import schedule_of
from .core.simulation import simulation_of
from .core.stepping import simulation_on, stepped
from .market.cash_dividends import just_before
from .market.curve import merged
from .models.model import Model
from .models.paths import Paths
from .models.price_source import PriceSource
from .results.status import Status
from .support.arrays import stop_gradient, with_array_leaves
from .support.checks import Condition, in_years, require_type
from .support.host import numpy_unless_traced
from .support.types import TIME_ROUNDING, EitherArray, Scalar

MAX_MODES = 1024
# A regression fits each mode. Past this many, a term sheet's counts are cheaper as features.
_MOST_FITTED_MODES = 32


class Requirements(NamedTuple):
    """What an engine asks of a problem, beyond what the model and the contract do."""

    least_equal_steps: int = 1  # between two dates
    isolates_dividends: bool = False  # whether each dividend has a step of a moment to itself
    most_modes: int = _MOST_FITTED_MODES  # for terms that have a choice
    fitted: Terms | None = None  # those of a policy, whose choice is then followed
    reads_values: bool = True  # whether continuation values are wanted even if nobody decides

    def needs_fit(self, terms: Terms) -> bool:
        return self.reads_values or bool(terms.deciders)

    def terms_of(self, contract: Contract, model: PriceSource) -> Terms:
        """Without a fit, each path need only keep its own account."""
        terms = contract.terms(model)
        terms = terms.with_at_most(self.most_modes if self.needs_fit(terms) else 1)
        return terms if self.fitted is None else terms.with_modes_of(self.fitted)


@dataclasses.dataclass(frozen=True)
class Problem:
    """What the user gave, beside the processes that compiled programs are given."""

    model: PriceSource
    contract: Contract
    dates: Float[Array, " dates"]
    terms: Terms
    status: Status
    fitting: Process
    valuation: Process
    requirements: Requirements

    @staticmethod
    def of(model: object, contract: object, requirements: Requirements | None = None) -> "Problem":
        requirements = requirements or Requirements()
        require_type("model", model, PriceSource, "a model such as BlackScholes")
        require_type("contract", contract, Contract, "a contract such as Bermudan")
        assert isinstance(model, PriceSource) and isinstance(contract, Contract)
        model, contract = with_array_leaves((model._calibrated(), contract))
        contract = contract.sized_for(model)
        dates, terms = contract.schedule(model), requirements.terms_of(contract, model)
        _check_terms(terms, model.assets)
        markets, reaches_dates = _markets(model, contract, terms, dates, requirements)
        status = Status.of([*model.conditions(), *contract.conditions(), *reaches_dates])
        expected = [*model._expectations(), *contract.expectations(model)]
        status = status.expecting([in_years("the contract's dates", dates), *expected])
        schedule = schedule_of(dates)
        prepared = terms.padded(schedule.length).staged(model.assets)
        fitting, valuation = (Process(market, prepared, schedule) for market in markets)
        return Problem(model, contract, dates, terms, status, fitting, valuation, requirements)

    @property
    def needs_fit(self) -> bool:
        return self.requirements.needs_fit(self.terms)

    def padded(self, length: int) -> "Problem":
        """The same problem, in the shapes of a longer schedule."""
        if length == self.valuation.schedule.length:
            return self
        terms = self.terms.padded(length).staged(self.model.assets)
        markets, schedule = (
            (self.fitting.market, self.valuation.market),
            schedule_of(self.dates, length),
        )
        fitting, valuation = (Process(market, terms, schedule) for market in markets)
        return dataclasses.replace(self, fitting=fitting, valuation=valuation)

    def with_idle_dates(self, dates: Float[Array, " dates"], length: int) -> "Problem":
        """On dates that hold its own, padded to a length, so that a fit has values on them all."""
        markets, _ = _markets(self.model, self.contract, self.terms, dates, self.requirements)
        terms, schedule = self.valuation.terms, schedule_of(dates, length)
        calendar = calendar_of(stop_gradient(self.dates), dates, length)
        fitting, valuation = (Process(x, terms, schedule, calendar=calendar) for x in markets)
        return dataclasses.replace(self, dates=dates, fitting=fitting, valuation=valuation)

    def moved(self, model: Model, elapsed: Scalar) -> Process:
        """The process under other parameters, once some time has passed. Its counts stay."""
        counts = simulation_of(self.valuation.market, "This moves the model's parameters")
        assert isinstance(self.model, Model)
        model = model._after(elapsed)
        mandatory = _mandatory_times(model, self.contract, self.terms, self.requirements)
        own = _mandatory_times(self.model, self.contract, self.terms, self.requirements)
        mandatory = [*mandatory, *self.model._refining_times([self.dates, *own])]
        market = simulation_on(model, mandatory, counts.equal_steps, counts.extra_steps)
        schedule = schedule_of(self.contract.schedule(model), self.valuation.schedule.length)
        schedule = schedule.after(elapsed, self.contract.date_speeds(model))
        terms = self.requirements.terms_of(self.contract, model).padded(schedule.length)
        return Process(market, terms.moved_to(schedule.times[1:]).staged(model.assets), schedule)


def _check_terms(terms: Terms, assets: int) -> None:
    for payoff in terms.payoffs:
        payoff.check_assets(assets)
    if terms.modes > MAX_MODES:
        raise ValueError(
            f"The contract has {terms.modes} positions to track, past the limit of {MAX_MODES}. "
            "Use fewer modes, or for a Swing fewer rights or dates, and make it outside jit."
        )


def _markets(
    model: PriceSource, contract: Contract, terms: Terms, dates: Array, requirements: Requirements
) -> tuple[tuple[Market, Market], list[Condition]]:
    """The markets to fit and to value on, and what they need of the dates."""
    is_watched = bool(terms.payoff.continuous_barriers())
    if isinstance(model, Paths):
        split, rows = model.fitting_paths, len(model.values)
        recordings = Recording.of(model, 0, split), Recording.of(model, split, rows - split)
        if is_watched:
            simulation_of(recordings[0], "A continuous barrier follows prices between the times")
        needed = dates if terms.observations is None else merged([dates, terms.observations])
        return recordings, [among_times(needed, model.times)]
    assert isinstance(model, Model)
    mandatory = _mandatory_times(model, contract, terms, requirements)
    simulation, steps_suit = stepped(
        model, dates, mandatory, is_watched, requirements.least_equal_steps
    )
    payments = terms.payoff.last_payments(dates)
    reaches_dates = model._reaches("the contract's dates and payments", payments)
    return (simulation, simulation), [*reaches_dates, *steps_suit]


def _mandatory_times(
    model: Model, contract: Contract, terms: Terms, requirements: Requirements
) -> Sequence[EitherArray]:
    times, dividends = [*model._mandatory_times()], model._dividend_times
    if terms.observations is not None:
        times.append(terms.observations)
    if dividends is None or contract.has_jump_dates(model):
        return times
    before = (
        [numpy_unless_traced(just_before)(dividends)] if requirements.isolates_dividends else []
    )
    return [*times, dividends, *before]


def among_times(dates: Array, times: Array) -> Condition:
    return Condition(
        "dates must all be among the times of the given paths (so must any observations; for an "
        "American, today and its maturity, which under jit must be the last of them)",
        lambda xp, dates, times: xp.all(
            abs(dates[:, None] - times).min(1) <= TIME_ROUNDING * times[-1]
        ),
        (dates, times),
    )


def movable(problem: Problem) -> tuple[Staged, list[Array], jax.tree_util.PyTreeDef]:
    """The process as a function of the parameters and the time elapsed; them; and their tree."""
    arrays, others = eqx.partition(problem.model, eqx.is_inexact_array)
    parameters, structure = jax.tree.flatten(arrays)

    def moved(parameters: list[Array], elapsed: Scalar) -> Process:
        model = eqx.combine(jax.tree.unflatten(structure, parameters), others)
        return problem.moved(model, elapsed)

    return stage(moved, parameters, example()), parameters, structure


def has_scalar_spot(model: Model) -> bool:
    """If so, delta and gamma are numbers and not a vector and a matrix."""
    return np.ndim(getattr(model, "spot", 0.0)) == 0 and model.assets == 1
