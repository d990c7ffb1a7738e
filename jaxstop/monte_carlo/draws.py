"""The draws of a fit or a valuation, and how many paths they make."""

from ..core.process import Process
from ..core.simulation import simulation_of
from ..problem import Problem
from ..samplers.bits import Seed
from ..samplers.draws import Draws
from ..samplers.independent import Independent
from ..samplers.sampler import Sampler


def draws_for(problem: Problem, sampler: Sampler, seed: Seed) -> Draws:
    dates, length = len(problem.dates), problem.valuation.schedule.length
    return problem.valuation.market.draws_for(Draws(sampler, seed), dates, length)


def check_draws(process: Process, sampler: Sampler, reduces_variance: bool) -> None:
    if reduces_variance or not isinstance(sampler, Independent):
        simulation_of(process.market, "sampler, control and importance change the draws")


def path_count(process: Process, purpose: str, wanted: int | None, default: int) -> int:
    """The paths wanted; otherwise all that are given, or the default."""
    available = process.market.most_paths
    if available is not None and available < (wanted or 2):
        raise ValueError(
            f"The given Paths have {available} rows for {purpose}, and {wanted or 'at least 2'} "
            "are needed. Change paths or fitting_paths."
        )
    return wanted or available or default
