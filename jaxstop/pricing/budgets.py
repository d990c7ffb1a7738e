"""Default counts of paths and functions.

They follow from types and shapes, among which are a model's sub-steps and the padded number of
dates. So they hold under any transformation, and schedules of one padded length share them.
"""

import math

from ..backend.chunks import power_of_two_below
from ..process.process import Process

# Each budget is in paths times dates, and sets a default's time to about a second on a CPU.
_FITTING_STEPS = 4e6
_VALUATION_STEPS = 1.5e7
# The same, times the work of a step, so that wide problems take seconds and not minutes.
_VALUATION_WORK = 7.5e8
_NESTED_WORK = 1.5e9
# Both sides of every date are stored; this many numbers keep a fit within about 600 MB.
_STORED_NUMBERS = 7.5e7
# What a date stores beside the features: the payoff, and the weights of the step.
_OTHER_STORED = 4

# Fewer paths give a poor policy or a wide error; more gain little.
_FITTING_PATHS = (2**14, 2**17)
_VALUATION_PATHS = (2**17, 2**20)
_OUTER_PATHS = (256, 2048)
# A derivative is noisier than a price, and the lower bound's error is most of a bracket's width.
_GREEKS_FACTOR, _MOST_GREEKS_PATHS = 2, 2**19
# A price loses the square of a policy's noise, but vega and rho carry all of it.
_GREEKS_FITTING_FACTOR = 4
_BOUND_FACTOR, _MOST_BOUND_PATHS = 4, 2**21
# The control's error falls as dates are added, so a long schedule needs fewer inner paths.
_SHORT_SCHEDULE, _INNER_PATHS, _INNER_PATHS_IF_LONG = 28, 1024, 512

# With fewer paths for each function, a fit loses more to noise than it gains in shape. Given
# paths have no control, so their targets are several times as noisy.
_PATHS_PER_FUNCTION, _GIVEN_PATHS_PER_FUNCTION = 660, 2000
# The control cancels little of the noise in a model's other state, such as a variance's bursts.
# Such a fit takes more steps, and as a decision's margin shrinks with the time between dates, each
# function takes this many paths a date, for up to this many dates.
_NOISY_FACTOR, _NOISY_PATHS_PER_DATE, _NOISY_MOST_DATES = 2, 25, 112
# A cubic needs the least; past the most, evaluating the basis outweighs all else.
_FUNCTIONS = (4, 180)
# Multiplications for the Gram matrices of all dates, and functions that are affordable anyway.
_GRAM_WORK, _FREE_FUNCTIONS = 10**11, 30


def _step_work(process: Process) -> int:
    """The work of one date on one path, in units of about one asset's step."""
    return 1 + process.terms.modes + process.market.draws_per_step


def _is_noisy(process: Process) -> bool:
    return process.market.size > process.assets


def _power_of_two(wanted: float, limits: tuple[int, int]) -> int:
    return min(max(power_of_two_below(wanted), limits[0]), limits[1])


def fitting_paths(process: Process, features: int, for_greeks: bool = False) -> int:
    if process.market.most_paths is not None:
        return max(process.market.most_paths, 1)
    wanted = _FITTING_STEPS * (_NOISY_FACTOR if _is_noisy(process) else 1)
    wanted *= _GREEKS_FITTING_FACTOR if for_greeks else 1
    steps = min(_STORED_NUMBERS / (features + _OTHER_STORED), wanted)
    return _power_of_two(steps / process.schedule.length, _FITTING_PATHS)


def most_functions(process: Process, paths: int) -> int:
    """As many as the paths can fit, and the Gram matrices of all dates can afford."""
    each = _PATHS_PER_FUNCTION if process.market.can_simulate else _GIVEN_PATHS_PER_FUNCTION
    if _is_noisy(process):
        each = max(each, _NOISY_PATHS_PER_DATE * min(process.schedule.length, _NOISY_MOST_DATES))
    affordable = math.isqrt(_GRAM_WORK // (process.schedule.length * paths)) + _FREE_FUNCTIONS
    return max(_FUNCTIONS[0], min(paths // each, affordable, _FUNCTIONS[1]))


def valuation_paths(process: Process) -> int:
    # The control's error falls as dates are added, so long schedules need fewer paths.
    steps = min(_VALUATION_STEPS, _VALUATION_WORK / _step_work(process))
    return _power_of_two(steps / process.schedule.length, _VALUATION_PATHS)


def greeks_paths(process: Process) -> int:
    return min(_GREEKS_FACTOR * valuation_paths(process), _MOST_GREEKS_PATHS)


def bound_paths(process: Process) -> int:
    return min(_BOUND_FACTOR * valuation_paths(process), _MOST_BOUND_PATHS)


def nested_paths(process: Process) -> tuple[int, int]:
    """Outer and inner paths for the dual bound."""
    dates = process.schedule.length
    inner = _INNER_PATHS if dates <= _SHORT_SCHEDULE else _INNER_PATHS_IF_LONG
    work = inner * dates**2 / 2 * _step_work(process)
    return _power_of_two(_NESTED_WORK / work, _OUTER_PATHS), inner
