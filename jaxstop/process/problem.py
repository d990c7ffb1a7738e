"""A model and a contract, checked against each other and made into a process."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from ..contracts.contract import Contract
from ..contracts.terms import Terms
from ..models.curve import merged
from ..models.model import Model, Source
from ..models.recorded import Paths
from ..models.staged import staged_model
from ..support.arrays import (
    TIME_ROUNDING,
    Scalar,
    concrete,
    with_array_leaves,
)
from ..support.checks import Condition, require_type
from ..support.status import Status
from .market import Market
from .process import Process
from .recorded import Recording
from .schedule import schedule_of
from .simulated import Simulation, simulation_of

MAX_MODES = 1024

# The number of sub-steps is fixed when a program is compiled. Where jit hides what it depends
# on, these stand in, and a step more than _STEP_TOLERANCE times too long fails the status.
_ASSUMED_YEARS = 2.0
_ASSUMED_MAX_STEP = 0.25
_STEP_TOLERANCE = 4.0
# A step may be too long by this share of `max_step`, so that rounding adds no sub-step.
_STEP_ROUNDING = 1e-3
# A continuous barrier is exact under constant parameters. This many steps make them nearly so.
_LEAST_WATCHED_STEPS = 56


@dataclasses.dataclass(frozen=True)
class Problem:
    """What the user gave, beside the processes that compiled programs are given."""

    model: Source
    contract: Contract
    dates: Float[Array, " dates"]
    terms: Terms
    status: Status
    fitting: Process
    valuation: Process

    @staticmethod
    def of(model: object, contract: object) -> "Problem":
        require_type("model", model, Source, "a model such as BlackScholes")
        require_type("contract", contract, Contract, "a contract such as Bermudan")
        assert isinstance(model, Source) and isinstance(contract, Contract)
        model, contract = with_array_leaves((model, contract))
        contract = contract.sized_for(model)
        dates, terms = contract.schedule(model), contract.terms(model)
        _check_terms(terms, model.assets)
        markets, reaches_dates = _markets(model, contract, terms, dates)
        status = Status.of([*model.conditions(), *contract.conditions(), *reaches_dates])
        status = status.expecting(contract.expectations())
        schedule = schedule_of(dates)
        prepared = terms.padded(schedule.length).staged(model.assets)
        fitting, valuation = (Process(market, prepared, schedule) for market in markets)
        return Problem(model, contract, dates, terms, status, fitting, valuation)

    def moved(self, model: Model, elapsed: Scalar) -> Process:
        """The process under other parameters, once some time has passed. Its counts stay."""
        counts = simulation_of(self.valuation.market, "This moves the model's parameters")
        market = _simulation(model, self.contract, counts.equal_steps, counts.cuts)
        schedule = schedule_of(self.contract.schedule(model))
        schedule = schedule.after(elapsed, self.contract.date_speeds(model))
        terms = self.contract.terms(model).padded(schedule.length).staged(model.assets)
        return Process(market, terms, schedule)


def _check_terms(terms: Terms, assets: int) -> None:
    terms.payoff.check_assets(assets)
    if terms.modes > MAX_MODES:
        raise ValueError(
            f"The contract's rights and waits make {terms.modes} positions to track, past "
            f"the limit of {MAX_MODES}. Use fewer rights or dates, and make it outside jit."
        )


def _markets(
    model: Source, contract: Contract, terms: Terms, dates: Array
) -> tuple[tuple[Market, Market], list[Condition]]:
    """The markets to fit and to value on, and what they need of the dates."""
    is_watched = bool(terms.payoff.continuous_barriers())
    if isinstance(model, Paths):
        split, rows = model.fitting_paths, len(model.values)
        recordings = Recording.of(model, 0, split), Recording.of(model, split, rows - split)
        if is_watched:
            simulation_of(recordings[0], "A continuous barrier follows prices between the times")
        return recordings, [_among_times(dates, model.times)]
    assert isinstance(model, Model)
    equal_steps = _equal_steps(model.max_step, dates)
    if is_watched:
        equal_steps = max(equal_steps, math.ceil(_LEAST_WATCHED_STEPS / len(dates)))
    cuts = _most_cuts(_mandatory_times(model, contract), dates)
    simulation = _simulation(model, contract, equal_steps, cuts)
    return (simulation, simulation), list(_short_steps(dates, model.max_step, equal_steps))


def _simulation(model: Model, contract: Contract, equal_steps: int, cuts: int) -> Simulation:
    staged = staged_model(model)
    return Simulation(
        model=staged,
        correlation_root=staged._correlation_root(),
        mandatory_times=merged(_mandatory_times(model, contract), cuts) if cuts else None,
        assets=model.assets,
        size=model._state_size,
        factors=model.factors,
        positive=model.positive,
        homogeneous=model.homogeneous,
        is_lognormal=model._is_lognormal,
        equal_steps=equal_steps,
        cuts=cuts,
    )


def _mandatory_times(model: Model, contract: Contract) -> list[Array]:
    if model._dividend_times is None or contract.has_dividend_dates(model):
        return model._mandatory_times()
    return [*model._mandatory_times(), model._dividend_times]


def _equal_steps(max_step: float | Scalar | None, schedule: Array) -> int:
    if max_step is None:
        return 1
    dates, step = concrete(schedule), concrete(max_step)
    longest = _ASSUMED_YEARS / len(schedule) if dates is None else np.diff(dates, prepend=0).max()
    needed = float(longest / (_ASSUMED_MAX_STEP if step is None else step))
    return max(1, math.ceil(needed - _STEP_ROUNDING)) if math.isfinite(needed) else 1


def _most_cuts(mandatory: list[Array], schedule: Array) -> int:
    """The most mandatory times between two dates; all of them if jit hides where they fall."""
    dates, visible = concrete(schedule), [x for x in map(concrete, mandatory) if x is not None]
    if dates is None or not visible or len(visible) < len(mandatory):
        return sum(len(times) for times in mandatory)
    times, edges = np.concatenate(visible)[:, None], np.append(0, dates)
    return int(((times > edges[:-1]) & (times < edges[1:])).sum(0).max())


def _among_times(dates: Array, times: Array) -> Condition:
    return Condition(
        "dates must all be among the times of the given paths (for an American, today and "
        "its maturity, which under jit must be the last of them)",
        lambda xp, dates, times: xp.all(
            abs(dates[:, None] - times).min(1) <= TIME_ROUNDING * times[-1]
        ),
        (dates, times),
    )


def _short_steps(
    dates: Array, max_step: float | Scalar | None, equal_steps: int
) -> Iterator[Condition]:
    if max_step is not None:
        yield Condition(
            "dates are too far apart for the sub-steps chosen under jit: let the jitted "
            "function close over the contract, so that its dates are known",
            lambda xp, dates, step: (
                xp.diff(dates, prepend=0).max() <= _STEP_TOLERANCE * equal_steps * step
            ),
            (dates, max_step),
        )
