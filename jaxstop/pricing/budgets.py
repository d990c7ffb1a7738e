"""Default counts. They follow from shapes alone, so they hold under any transformation."""

import math

from ..chain.problem import Problem
from ..models.recorded import Paths
from ..sampling.chunks import power_of_two_below


def _step_cost(problem: Problem) -> int:
    """The work of one date on one path, in units of about one asset's step."""
    model = problem.model
    draws = 1 if isinstance(model, Paths) else model.factors * (problem.divisions + problem.breaks)
    return 1 + problem.rights.modes + draws


def _between(wanted: float, least: int, most: int) -> int:
    return min(max(power_of_two_below(wanted), least), most)


def fitting_paths(problem: Problem, features: int) -> int:
    if isinstance(problem.model, Paths):
        return max(problem.model.fitting_paths, 1)
    # Both sides of every date are stored; this keeps them within about 500 MB.
    storable = 6e7 / (features + 4)
    return _between(min(storable, 4e6) / len(problem.dates), 2**14, 2**17)


def most_functions(problem: Problem, paths: int) -> int:
    """As many as the paths can fit, and the Gram matrices of all dates can afford."""
    # Given paths have no control, so their targets are several times as noisy.
    fitted = paths // (2000 if isinstance(problem.model, Paths) else 660)
    return max(4, min(fitted, 180, math.isqrt(10**11 // (len(problem.dates) * paths)) + 30))


def valuation_paths(problem: Problem) -> int:
    # The control's error falls as dates are added, so long schedules need fewer paths.
    dates = len(problem.dates)
    return _between(min(1.4e7 / dates, 7e8 / (dates * _step_cost(problem))), 2**17, 2**20)


def greeks_paths(problem: Problem) -> int:
    return min(2 * valuation_paths(problem), 2**19)


def bound_paths(problem: Problem) -> int:
    return min(4 * valuation_paths(problem), 2**21)


def nested_paths(problem: Problem) -> tuple[int, int]:
    """Outer and inner paths for the upper bound."""
    dates = len(problem.dates)
    cost = dates**2 / 2 * _step_cost(problem)
    inner = 1024 if dates <= 24 else 512
    return _between(1.2e9 / (inner * cost), 256, 2048), inner
