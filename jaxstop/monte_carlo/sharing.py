"""Which contracts of a book are computed together, on one simulation."""

from collections.abc import Callable, Sequence

from jaxtyping import PyTree

from ..backend.batches import LEAST_ALIKE, alike, for_each_case
from ..core.process import Process
from ..support.settings import Result
from .valuation import Valuation


def paths_of(process: Process) -> PyTree:
    """What sets a process's paths, beside the draws. Given paths leave nothing to simulate."""
    if not process.market.can_simulate:
        return None
    return process.market, process.schedule, process.numeraire


def mostly_share_paths(processes: Sequence[Process]) -> bool:
    groups = alike([(process,) for process in processes], paths_of)
    return 2 * sum(len(group) for group in groups if len(group) >= LEAST_ALIKE) > len(processes)


def all_take_the_same_steps(processes: Sequence[Process]) -> bool:
    steps = [(process.market, process.schedule) for process in processes]
    return len(steps) >= LEAST_ALIKE and len(alike(steps, lambda *both: both)) == 1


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
