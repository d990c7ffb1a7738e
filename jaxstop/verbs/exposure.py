"""The verb for a book's future value."""

from collections.abc import Iterable

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from ..backend.chunks import SMALLEST_CHUNK, power_of_two_below
from ..contracts.collateral import Collateral
from ..contracts.contract import Contract, as_dates
from ..defaults import budgets
from ..methods.method import Method
from ..models.model import Model
from ..monte_carlo.exposure.engine import Request, exposure_of
from ..monte_carlo.exposure.sorting import sorted_book
from ..monte_carlo.options import Options
from ..results.exposure import Exposure
from ..results.status import Status
from ..samplers.sampler import REPLICATES
from ..support.arrays import as_array, with_array_leaves
from ..support.checks import (
    NON_NEGATIVE,
    Condition,
    as_count,
    as_flag,
    in_years,
    increasing,
    require_type,
    within,
)
from ..support.host import numpy_call
from ..support.types import Count, Numbers
from .arguments import as_book, as_positions, verb
from .hybrids.whole_market import whole_market

# The most values that are kept, one for each path and time.
_MOST_VALUES = 2**28


@verb
def exposure(
    model: Model,
    contracts: Contract | Iterable[Contract],
    times: Numbers,
    *,
    key: PRNGKeyArray,
    quantile: Numbers = 0.95,
    positions: Numbers = 1.0,
    collateral: Collateral | None = None,
    keep_paths: bool = False,
    allocate: bool = False,
    method: Method | None = None,
    paths: Count | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
) -> Exposure:
    """A netting set's expected positive and negative exposure, and its potential exposure.

    The value at a time is that just before any decision or payment then. What has ended is worth 0,
    and a swaption that is exercised goes on as its swap.

    **Arguments:**

    - `model`: the market, whose risk-neutral paths are the scenarios. Under a `Hybrid`, values are
      in its first currency.
    - `contracts`: one contract, or a list of them.
    - `times`: increasing times in years, on or between the contracts' dates.
    - `key`: a JAX random key.
    - `quantile`: the share of paths that lie under the potential exposure.
    - `positions`: how many of each contract are held, or one number for all. A short position is
      negative, and its counterparty decides.
    - `collateral`: a `Collateral`. The exposure is then the value less the collateral held.
    - `keep_paths`: whether the result keeps the netting set's value on every path.
    - `allocate`: whether to find each contract's contribution to the expected positive exposure,
      and so its share of the CVA. That takes one more pass over the scenarios.
    - `method`: how values are fitted for the contracts that need it; by default least squares on
      paths that start spread out. Swaps and other linear cash flows are valued exactly.
    - `paths`: how many scenarios, rounded up to a power of two of at least 2^13. By default 2^17,
      and fewer past 64 times.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show progress bars.

    **Returns:** an `Exposure`. Its values have the right first derivative in the model, the
    positions, the amounts of the collateral, and all of a contract but its dates.
    """
    require_type("model", model, Model, "a model such as BlackScholes")
    require_type("method", method, Method | None, "a LongstaffSchwartz or TsitsiklisVanRoy")
    require_type("collateral", collateral, Collateral | None, "a Collateral or None")
    book = as_book([contracts] if isinstance(contracts, Contract) else contracts)
    assert isinstance(book, list)
    request = Request(
        times := as_dates(times, "times"),
        as_array("quantile", quantile),
        with_array_leaves(collateral),
        method,
        _paths(paths, len(times)),
        as_flag("keep_paths", keep_paths),
        as_flag("allocate", allocate),
        Options.of(key, mesh, chunk_size, progress),
    )
    sizes = numpy_call(np.broadcast_to, as_positions(positions, contracts, len(book)), (len(book),))
    whole, groups = whole_market(with_array_leaves(model), book)
    given = _status(whole, sizes, request)
    return exposure_of(whole, sorted_book(groups, given), sizes, request)


def _status(model: Model, sizes: Array, request: Request) -> Status:
    times, collateral = request.times, request.collateral
    is_share = Condition(
        "quantile must lie between 0 and 1, such as 0.95",
        lambda _, q: (q > 0) & (q < 1),
        (request.quantile,),
    )
    status = Status.of(
        [
            within("times", times, NON_NEGATIVE),
            increasing("times", times),
            within("positions", sizes),
            is_share,
            *model.conditions(),
            *model._reaches("times", times),
            *(() if collateral is None else collateral.conditions()),
        ]
    )
    expected = [in_years("times", times), *model._expectations()]
    return status.expecting(
        [*expected, *(() if collateral is None else collateral._expectations())]
    )


def _paths(wanted: Count | None, times: int) -> int:
    """Every chunk is then full."""
    count = budgets.exposure_paths(times) if wanted is None else as_count("paths", wanted)
    paths = max(power_of_two_below(2 * count - 1), REPLICATES * SMALLEST_CHUNK)
    if paths * times > _MOST_VALUES:
        raise ValueError(
            f"{paths} paths at {times} times pass the limit of 2^28 values. Use fewer of either."
        )
    return paths
