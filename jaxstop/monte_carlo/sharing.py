"""Which contracts of a book are computed together, on one simulation."""

from collections.abc import Callable, Sequence

from jaxtyping import PyTree

from ..backend.batches import LEAST_ALIKE, alike, for_each_case
from ..core.process import Process
from ..support.arrays import concrete
from ..support.settings import Result
from .valuation import Valuation


def paths_of(process: Process) -> PyTree:
    """What sets a process's paths, beside the draws. Given paths leave nothing to simulate."""
    if not process.market.can_simulate:
        return None
    return process.market, process.schedule, process.numeraire


def mostly_share_paths(processes: Sequence[Process]) -> bool:
    if not _can_compare(processes):
        return False
    groups = alike([(process,) for process in processes], paths_of)
    return 2 * sum(len(group) for group in groups if len(group) >= LEAST_ALIKE) > len(processes)


def all_take_the_same_steps(processes: Sequence[Process]) -> bool:
    if not _can_compare(processes):
        return False
    steps = [(process.market, process.schedule) for process in processes]
    return len(alike(steps, lambda market, schedule: (market.mandatory_times, schedule))) == 1


def _can_compare(processes: Sequence[Process]) -> bool:
    """Enough simulated contracts, whose dates no `jit` or `vmap` hides."""
    return len(processes) >= LEAST_ALIKE and all(
        process.market.can_simulate and concrete(process.schedule.times) is not None
        for process in processes
    )


def for_each_valuation(
    function: Callable[..., Result],
    cases: Sequence[tuple],
    progress: bool,
    computed: Callable[..., PyTree] = lambda *rest: None,
) -> list[Result]:
    """The function takes a valuation, the rest of its case, and `progress`.

    `computed` picks from that rest whatever an earlier program gave.
    """

    def paths(valuation: Valuation, *_: PyTree) -> PyTree:
        return paths_of(valuation.process)

    def fitted(valuation: Valuation, *rest: PyTree) -> PyTree:
        return valuation.rule.by_date, valuation.bands, valuation.time_to_jumps, computed(*rest)

    # Programs that ran side by side would share one progress bar.
    cases = [(*case, progress) for case in cases]
    return for_each_case(function, cases, paths, fitted, in_turn=progress)
