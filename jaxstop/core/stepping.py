"""Choose the steps on which a model is simulated from one date to the next."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Array

from ..backend.loops import padded_length
from ..market.curve import merged
from ..models.model import Model
from ..models.staged import staged_model
from ..support.arrays import concrete
from ..support.checks import Condition, enforce, in_years
from ..support.types import EitherArray, Scalar
from .simulation import ExtraSteps, Simulation

# The number of sub-steps is fixed when a program is compiled. Where jit hides what it depends
# on, these stand in, and a step more than _STEP_TOLERANCE times too long fails the status.
_ASSUMED_YEARS = 2.0
_ASSUMED_MAX_STEP = 0.25
_STEP_TOLERANCE = 4.0
# A step may be too long by this share of `max_step`, so that rounding adds no sub-step.
_STEP_ROUNDING = 1e-3
# A continuous barrier is exact under constant parameters. This many steps make them nearly so.
_LEAST_WATCHED_STEPS = 56
# With more steps than this between two dates, a warning of a slip would come far too late.
_STEPS_WORTH_A_CHECK = 10_000
# Skipping the steps of no length pays if some date has over this many times the usual steps.
_IDLE_FACTOR = 2


def shared_market(model: Model, dates: Array) -> tuple[Simulation, Iterator[Condition]]:
    """For no one contract, with any observations among these dates; and what it needs of them."""
    dividends = [] if model._dividend_times is None else [model._dividend_times]
    return stepped(model, dates, [*model._mandatory_times(), *dividends], False, 1)


def stepped(
    model: Model, dates: Array, mandatory: Sequence[EitherArray], is_watched: bool, least: int
) -> tuple[Simulation, Iterator[Condition]]:
    equal_steps = max(equal_steps_for(model.max_step, dates), least)
    if equal_steps > _STEPS_WORTH_A_CHECK:
        enforce([in_years("the contract's dates", dates)])
    if is_watched:
        equal_steps = max(equal_steps, math.ceil(_LEAST_WATCHED_STEPS / len(dates)))
    mandatory = [*mandatory, *model._refining_times([dates, *mandatory])]
    extra_steps = _extra_steps(mandatory, dates)
    if model._pads_its_steps:
        equal_steps = padded_length(equal_steps)
        extra_steps = ExtraSteps(*(_padded_finely(count) for count in extra_steps))
    simulation = simulation_on(model, mandatory, equal_steps, extra_steps)
    return simulation, _short_steps(dates, model.max_step, equal_steps)


def simulation_on(
    model: Model, mandatory: Sequence[EitherArray], equal_steps: int, extra_steps: ExtraSteps
) -> Simulation:
    staged, count = staged_model(model), sum(map(len, mandatory))
    spare = extra_steps.most + (padded_length(count) - count) * model._pads_its_steps
    return Simulation(
        model=staged,
        correlation_root=staged._correlation_root(),
        mandatory_times=merged(mandatory, spare) if extra_steps.most else None,
        assets=model.assets,
        size=model._state_size,
        factors=model.factors,
        positive=model.positive,
        homogeneous=model.homogeneous,
        is_lognormal=model._is_lognormal,
        equal_steps=equal_steps,
        extra_steps=extra_steps,
    )


def equal_steps_for(max_step: float | Scalar | None, schedule: Array) -> int:
    if max_step is None:
        return 1
    dates, step = concrete(schedule), concrete(max_step)
    longest = _ASSUMED_YEARS / len(schedule) if dates is None else np.diff(dates, prepend=0).max()
    needed = float(longest / (_ASSUMED_MAX_STEP if step is None else step))
    return max(1, math.ceil(needed - _STEP_ROUNDING)) if math.isfinite(needed) else 1


def _extra_steps(mandatory: Sequence[EitherArray], schedule: Array) -> ExtraSteps:
    """The mandatory times between two dates. If jit hides where they fall, all may be there."""
    dates, visible = concrete(schedule), [x for x in map(concrete, mandatory) if x is not None]
    if dates is None or not visible or len(visible) < len(mandatory):
        most = total = sum(len(times) for times in mandatory)
    else:
        times, edges = np.concatenate(visible)[:, None], np.append(np.zeros(1), dates)
        counts = ((times > edges[:-1]) & (times < edges[1:])).sum(0)
        most, total = int(counts.max()), int(counts.sum())
    usual = round(total / len(schedule))
    return ExtraSteps(most, usual if most + 1 > _IDLE_FACTOR * (usual + 1) else most)


def _padded_finely(count: int) -> int:
    """To three binary digits, so that under a quarter is wasted."""
    unit = 2 ** max(count.bit_length() - 3, 0)
    return unit * math.ceil(count / unit)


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
