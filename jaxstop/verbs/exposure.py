"""The verb for a book's future value."""

from collections.abc import Iterable

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..backend.chunks import SMALLEST_CHUNK, power_of_two_below
from ..contracts.contract import Contract, as_dates
from ..defaults import budgets
from ..methods.method import Method
from ..models.model import Model
from ..monte_carlo.books import problems_of
from ..monte_carlo.exposure.netting_set import exposure_of, needed_times
from ..monte_carlo.options import Options
from ..results.exposure import Exposure
from ..results.status import Status
from ..samplers.sampler import REPLICATES
from ..support.arrays import as_array, stop_gradient
from ..support.checks import NON_NEGATIVE, Condition, as_count, increasing, require_type, within
from ..support.derivatives import undifferentiable
from ..support.types import Count, Numbers
from .arguments import as_book, as_positions, verb

# The most values that are kept, one for each path and time.
_MOST_VALUES = 2**28
_NO_DERIVATIVE = (
    "An exposure has no derivative in its times, its quantile or a contract's dates, since it "
    "jumps where they pass each other. Differentiate in the other numbers alone."
)


@verb
def exposure(
    model: Model,
    contracts: Contract | Iterable[Contract],
    times: Numbers,
    *,
    key: PRNGKeyArray,
    quantile: Numbers = 0.95,
    positions: Numbers = 1.0,
    method: Method | None = None,
    paths: Count | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
) -> Exposure:
    """A netting set's expected positive and negative exposure, and its potential exposure.

    The value at a time is that just before any decision or payment then. What has ended is worth 0,
    and a swaption that is exercised goes on as its swap.

    **Arguments:**

    - `model`: the market, whose risk-neutral paths are the scenarios.
    - `contracts`: one contract, or a list of them.
    - `times`: increasing times in years, on or between the contracts' dates.
    - `key`: a JAX random key.
    - `quantile`: the share of paths that lie under the potential exposure.
    - `positions`: how many of each contract are held, or one number for all. A short position is
      negative, and its counterparty decides.
    - `method`: how each contract's values are fitted; by default least squares on widened paths.
    - `paths`: how many scenarios, rounded up to a power of two of at least 2^13. By default 2^17,
      and fewer past 64 times.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.

    **Returns:** an `Exposure`. Its values have the right first derivative in the model, the
    positions, and all of a contract but its dates.
    """
    require_type("model", model, Model, "a model such as BlackScholes")
    require_type("method", method, Method | None, "a LongstaffSchwartz or TsitsiklisVanRoy")
    book = as_book([contracts] if isinstance(contracts, Contract) else contracts)
    assert isinstance(book, list)
    problems = problems_of(model, book, reads_values=True)
    options = Options.of(key, mesh, chunk_size)
    times, quantile = as_dates(times, "times"), as_array("quantile", quantile)
    sizes = as_positions(positions, contracts, len(book))
    is_share = Condition(
        "quantile must lie between 0 and 1, such as 0.95",
        lambda _, q: (q > 0) & (q < 1),
        (quantile,),
    )
    given = Status.of(
        [
            within("times", times, NON_NEGATIVE),
            increasing("times", times),
            within("positions", sizes),
            is_share,
        ]
    )
    # A dividend's time may be among an American's dates, and must not bar the model's gradient.
    dates = [needed_times(stop_gradient(model), contract) for contract in book]
    undifferentiable([times, quantile, dates], _NO_DERIVATIVE)
    count = _paths(paths, len(times))
    return exposure_of(problems, sizes, times, quantile, given, method, count, options)


def _paths(wanted: Count | None, times: int) -> int:
    """Every chunk is then full."""
    count = budgets.exposure_paths(times) if wanted is None else as_count("paths", wanted)
    paths = max(power_of_two_below(2 * count - 1), REPLICATES * SMALLEST_CHUNK)
    if paths * times > _MOST_VALUES:
        raise ValueError(
            f"{paths} paths at {times} times pass the limit of 2^28 values. Use fewer of either."
        )
    return paths
