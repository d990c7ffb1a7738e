"""Default counts of paths and functions.

They follow from types and shapes, among which are a model's sub-steps and the padded number of
dates. So they hold under any transformation, and schedules of one padded length share them.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..backend.batches import LEAST_ALIKE
from ..backend.chunks import power_of_two_below
from ..backend.staging import example
from ..core.process import Process, amounts_on, count_features
from ..methods.method import Method
from ..models.model import Model
from .features import lacks_features

# Each budget is in paths times dates, and sets a default's time to about a second on a CPU.
_FITTING_STEPS = 4e6
_VALUATION_STEPS = 1.5e7
# The same, times the work of a step, so that wide problems take seconds and not minutes.
_VALUATION_WORK = 7.5e8
_NESTED_WORK = 1.5e9
_ONE_STEP_WORK = 5e8
# Paths times dates times the worths that are compared, when paths run on from every date.
_MOST_FOLLOWED_CHOICES = 1.5e9
# Inner paths start from about one in this many dates of an option.
_NESTED_SHARE = 4
# Both sides of every date are stored; this many numbers keep a fit within about 600 MB.
_STORED_NUMBERS = 7.5e7
# The fits of a book that run at once stay within about 1.2 GB together.
_BOOK_STORED_NUMBERS = 1.5e8
# What a date stores beside the features and the amounts: the weights of the step.
_OTHER_STORED = 3

# Fewer paths give a poor policy or a wide error; more gain little.
_FITTING_PATHS = (2**14, 2**17)
_VALUATION_PATHS = (2**17, 2**20)
_OUTER_PATHS = (256, 2048)
# A derivative is noisier than a price, and the lower bound's error is most of a bracket's width.
_GREEKS_FACTOR, _MOST_GREEKS_PATHS = 2, 2**19
# Few paths lie next to a jump, and they carry much of the derivative.
_PATHS_WITH_JUMPS = (2**17, 2**22)
# A price loses the square of a policy's noise, but vega and rho carry all of it.
_GREEKS_FITTING_FACTOR = 4
_BOUND_FACTOR, _MOST_BOUND_PATHS = 4, 2**21
# The control's error falls as dates are added, so a long schedule needs fewer inner paths.
_SHORT_SCHEDULE, _INNER_PATHS, _INNER_PATHS_IF_LONG = 28, 1024, 512
# One step on one factor is a smooth integral, which few Sobol points settle.
_ONE_STEP_PATHS = (64, 512)

# With fewer paths for each function, a fit loses more to noise than it gains in shape. Given
# paths have no control, so their targets are several times as noisy.
_PATHS_PER_FUNCTION, _GIVEN_PATHS_PER_FUNCTION = 660, 2000
_PATHS_PER_FUNCTION_IN_ONE_REGION = 400
# The control cancels little of the noise in a model's other state, such as a variance's bursts.
# Such a fit takes more steps, and as a decision's margin shrinks with the time between dates, each
# function takes this many paths a date, for up to this many dates.
_NOISY_FACTOR, _NOISY_PATHS_PER_DATE, _NOISY_MOST_DATES = 2, 25, 112
# A cubic needs the least; past the most, evaluating the basis outweighs all else.
_FUNCTIONS = (4, 180)
# Multiplications for the Gram matrices of all dates, and functions that are affordable anyway.
_GRAM_WORK, _FREE_FUNCTIONS = 10**11, 30

# With fewer paths a network learns their noise. With more modes, the decisions hang on differences
# between its outputs that are finer than it resolves.
_LEAST_NETWORK_PATHS, _MOST_NETWORK_MODES = 2**14, 4
# A network's own work on a path and date; and the budgets that keep a price within seconds.
_NETWORK_WORK, _NETWORK_FIT_WORK, _NETWORK_VALUATION_WORK = 20, 2e8, 3.5e8
_NETWORK_PATHS, _NETWORK_STORED_FACTOR = (2**15, 2**18), 1.75
# Steps over all dates. Past six passes over the paths, a network learns more noise than shape.
_TRAINING_STEPS, _PATHS_PER_TRAINING_STEP, _STEPS_A_DATE = 8000, 170, (100, 800)

# From the first number of contracts on, a book is valued on that many times fewer paths, and fitted
# on half as many. It keeps at least the second number, which still price each to about 0.1%.
_BOOK_SAVING, _BOOK_PATHS = 4, 2**16
# An option on one feature has a dozen functions. Fitted on this many paths, it loses under 0.02%.
_SIMPLE_FIT_PATHS = 2**15
# An exposure keeps the book's value on every path at every time.
_EXPOSURE_NUMBERS, _EXPOSURE_PATHS = 2**23, (2**14, 2**17)
# The errors in the derivatives of many fits average out, so each needs fewer paths.
_FIT_DERIVATIVE_PATHS = (2**13, 2**16)


class _CashFlowBudget(NamedTuple):
    """Cash of either sign can net to a price that is small beside its noise, so more paths are
    taken than for an option. Many modes cost more and leave less noise, so they take fewer."""

    paths: int
    work: float  # paths times dates times the work of a step
    choices: float  # paths times dates times the worths that are compared


_CASH_FLOW_FIT = _CashFlowBudget(2**19, 5e7, 2.5e8)
_CASH_FLOW_VALUATION = _CashFlowBudget(2**23, 7.5e8, 6e8)
# Where nobody decides there is no fit, and so no control variate.
_UNCONTROLLED_VALUATION = _CashFlowBudget(2**24, 1.5e9, 6e8)
_FEWEST_PATHS = 2**14
# A step that is only watched is this many times as quick as one onto a date.
_WATCHED_PER_STEP = 4


def _step_work(process: Process) -> int:
    """The work of one date on one path, in units of about one asset's step."""
    steps = process.market.work_per_step
    if process.terms.functions_read_modes and process.terms.observations is not None:
        steps = math.ceil(steps / _WATCHED_PER_STEP)
    return 1 + process.terms.modes + steps


def _choices(process: Process) -> int:
    """How many worths are compared on one date of one path."""
    return process.terms.modes * process.terms.action_count


def _for_cash_flows(process: Process, paths: int, budget: _CashFlowBudget, fewest: int) -> int:
    """From the paths that an option would take, to those for any contract."""
    if process.terms.is_option:
        return paths
    dates = process.schedule.length
    wanted = _power_of_two(budget.work / (dates * _step_work(process)), (paths, budget.paths))
    affordable = max(budget.choices / (dates * _choices(process)), fewest)
    return power_of_two_below(min(affordable, max(wanted, fewest)))


def _amounts(process: Process) -> int:
    if process.terms.is_option:
        return 1
    amounts = functools.partial(amounts_on, process.terms, process.assets)
    count = len(jax.eval_shape(amounts, example(), example(process.size, 1)))
    # What is watched between two dates may lead each mode to another, and pay something.
    is_watched = process.terms.functions_read_modes and process.terms.observations is not None
    return count + 2 * process.terms.modes * is_watched


def _is_noisy(process: Process) -> bool:
    return process.market.size > process.assets and not process.market.is_lognormal


def _power_of_two(wanted: float, limits: tuple[int, int]) -> int:
    return min(max(power_of_two_below(wanted), limits[0]), limits[1])


def fitting_paths(process: Process, features: int, learns: bool, for_greeks: bool = False) -> int:
    if process.market.most_paths is not None:
        return max(process.market.most_paths, 1)
    wanted = _FITTING_STEPS * (_NOISY_FACTOR if _is_noisy(process) else 1)
    wanted *= _GREEKS_FITTING_FACTOR if for_greeks else 1
    paths = _power_of_two(wanted / process.schedule.length, _FITTING_PATHS)
    if learns:
        steps = min(wanted, _NETWORK_FIT_WORK / (_step_work(process) + _NETWORK_WORK))
        paths = _power_of_two(steps / process.schedule.length, _NETWORK_PATHS)
    paths = _for_cash_flows(process, paths, _CASH_FLOW_FIT, _FEWEST_PATHS * features)
    most = _STORED_NUMBERS * (_NETWORK_STORED_FACTOR if learns else 1) / _stored(process, features)
    return _power_of_two(most, (_FITTING_PATHS[0], paths))


def _stored(process: Process, features: int) -> int:
    """The numbers that a fit keeps of each path."""
    return process.schedule.length * (features + _amounts(process) + _OTHER_STORED)


def fits_in_memory(process: Process, method: Method) -> int:
    """How many such fits may run at once."""
    assert method.features is not None and method.paths is not None
    stored = _stored(process, count_features(method.features, process.assets, process.size))
    return max(int(_BOOK_STORED_NUMBERS / (method.paths * stored)), 1)


def most_functions(process: Process, paths: int, learns: bool) -> int:
    """As many as the paths can fit, and the Gram matrices of all dates can afford."""
    if learns and _is_noisy(process):
        return _FREE_FUNCTIONS  # Beside a network they do not see the other state.
    each = _PATHS_PER_FUNCTION if process.market.can_simulate else _GIVEN_PATHS_PER_FUNCTION
    if process.market.can_simulate and not process.terms.is_option:
        each = _PATHS_PER_FUNCTION_IN_ONE_REGION
    if _is_noisy(process):
        each = max(each, _NOISY_PATHS_PER_DATE * min(process.schedule.length, _NOISY_MOST_DATES))
    affordable = math.isqrt(_GRAM_WORK // (process.schedule.length * paths)) + _FREE_FUNCTIONS
    return max(_FUNCTIONS[0], min(paths // each, affordable, _FUNCTIONS[1]))


def suits_network(process: Process, paths: int | None = None) -> bool:
    enough = (paths or process.market.most_paths or _LEAST_NETWORK_PATHS) >= _LEAST_NETWORK_PATHS
    return enough and process.terms.modes <= _MOST_NETWORK_MODES and lacks_features(process)


def training_steps(process: Process, paths: int) -> int:
    """A date's steps. On a long schedule neighbouring dates are alike, and need few."""
    steps = min(_TRAINING_STEPS // process.schedule.length, paths // _PATHS_PER_TRAINING_STEP)
    return min(max(steps, _STEPS_A_DATE[0]), _STEPS_A_DATE[1])


def valuation_paths(process: Process) -> int:
    # The control's error falls as dates are added, so long schedules need fewer paths.
    steps = min(_VALUATION_STEPS, _VALUATION_WORK / _step_work(process))
    if suits_network(process):
        steps = min(steps, _NETWORK_VALUATION_WORK / (_step_work(process) + _NETWORK_WORK))
    paths = _power_of_two(steps / process.schedule.length, _VALUATION_PATHS)
    budget = _CASH_FLOW_VALUATION if process.terms.deciders else _UNCONTROLLED_VALUATION
    return _for_cash_flows(process, paths, budget, _FEWEST_PATHS)


def greeks_paths(process: Process, has_jumps: bool = False) -> int:
    usual = min(_GREEKS_FACTOR * valuation_paths(process), _MOST_GREEKS_PATHS)
    if not has_jumps:
        return usual
    if process.terms.deciders and process.terms.functions_read_modes:
        return valuation_paths(process)  # Every mode is followed on both sides of each jump.
    # A step that costs more than a lognormal one has a derivative that costs more again.
    model = process.market.model
    work = _step_work(process) * (model._step_cost if isinstance(model, Model) else 1)
    affordable = _VALUATION_WORK / (process.schedule.length * work)
    return _power_of_two(min(affordable, max(usual, valuation_paths(process))), _PATHS_WITH_JUMPS)


def book_paths(processes: Sequence[Process], for_greeks: bool, share_paths: bool) -> int:
    """The same for all. Unless they share the simulation, a book saves its time by taking fewer."""
    alone = [(greeks_paths if for_greeks else valuation_paths)(process) for process in processes]
    mean = np.average(alone, weights=[p.schedule.length * _choices(p) for p in processes])
    saving = 1 if share_paths else min(len(processes), _BOOK_SAVING)
    return power_of_two_below(max(round(mean) / saving, min(*alone, _BOOK_PATHS)))


def fitting_paths_in_book(process: Process, features: int, alone: int, contracts: int) -> int:
    # An exposure, whose process has a calendar, reads its fit everywhere.
    is_simple = features == 1 and process.terms.is_option and process.calendar is None
    if is_simple and contracts >= LEAST_ALIKE:
        return min(alone, _SIMPLE_FIT_PATHS)
    return alone if contracts < _BOOK_SAVING else max(alone // 2, min(alone, _BOOK_PATHS))


def exposure_paths(times: int) -> int:
    return _power_of_two(_EXPOSURE_NUMBERS / times, _EXPOSURE_PATHS)


def fit_derivative_paths(contracts: int) -> int:
    return _power_of_two(_FIT_DERIVATIVE_PATHS[1] / max(contracts, 1) ** 0.5, _FIT_DERIVATIVE_PATHS)


def bound_paths(process: Process) -> int:
    paths = valuation_paths(process)
    return max(paths, min(_BOUND_FACTOR * paths, _MOST_BOUND_PATHS))


def affords_following(process: Process, paths: int) -> bool:
    """Whether this many paths can follow a policy from every date to the end."""
    return paths * process.schedule.length**2 / 2 * _choices(process) <= _MOST_FOLLOWED_CHOICES


def affords_nesting(process: Process) -> bool:
    """Options have dates out of the money, on which no inner path starts."""
    paths = _OUTER_PATHS[0] * dual_paths(process, nested=True)[1]
    paths //= _NESTED_SHARE if process.terms.is_option else 1
    # The other bound loses all of a fit's error, and a fit that needs a network has more of it.
    return affords_following(process, paths // 2 if suits_network(process) else paths)


def dual_paths(process: Process, nested: bool) -> tuple[int, int]:
    """Outer and inner paths for the dual bound."""
    dates = process.schedule.length
    if not nested:
        inner = _power_of_two(
            _ONE_STEP_PATHS[0] * process.market.draws_per_step**2, _ONE_STEP_PATHS
        )
        each = inner * dates * (_step_work(process) + _choices(process))
        return _power_of_two(_ONE_STEP_WORK / each, _OUTER_PATHS), inner
    inner = _INNER_PATHS if dates <= _SHORT_SCHEDULE else _INNER_PATHS_IF_LONG
    work = inner * dates**2 / 2 * _step_work(process)
    return _power_of_two(_NESTED_WORK / work, _OUTER_PATHS), inner
