"""Price a contract or a book."""

from collections.abc import Iterable, Sequence

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..contracts.contract import Contract
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..models.paths import Paths
from ..results.policy import Policy
from ..results.price import Price
from ..samplers.sampler import Sampler
from ..support.types import Count, Numbers
from .arguments import book_and_positions, verb
from .engine import engine_for
from .hybrids.by_part import by_part
from .volatilities import volatilities_of


@verb
@by_part
def price(
    model: Model | Paths,
    contract: Contract | Iterable[Contract],
    *,
    key: PRNGKeyArray | None = None,
    method: Method | Quadrature | None = None,
    policy: Policy | Sequence[Policy] | None = None,
    paths: Count | None = None,
    sampler: Sampler | None = None,
    control: bool | None = None,
    importance: bool | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
    tolerance: Numbers | None = None,
    positions: Numbers | None = None,
    volatility: Numbers | None = None,
) -> Price:
    """Price a contract or a book, on the lattice or by Monte Carlo.

    The lattice needs a state of one number. Monte Carlo fits a policy, and values it on independent
    paths. The arguments from `policy` to `tolerance` are for Monte Carlo.

    **Arguments:**

    - `model`: the market, such as `BlackScholes`, or `Paths` simulated elsewhere.
    - `contract`: what is to be priced, such as `Bermudan`. A list of contracts is a book.
    - `key`: a JAX random key, to price by Monte Carlo. Leave it out to use the lattice.
    - `method`: how to fit; by default what `choose_method` gives, adapted for a book.
    - `policy`: a policy that is already fitted, in place of `method`; for a book, one for each.
    - `paths`: how many paths to value the policy on. The method has its own paths to fit on. The
      default is 2^17 to 2^20 for an option, 2^14 to 2^24 for other contracts, and fewer in a book
      whose contracts cannot share their paths.
    - `sampler`: how to draw: `Independent()`, `Antithetic()` or `Sobol()`.
    - `control`: whether to subtract a control variate, a martingale made from the fit.
    - `importance`: whether to shift the paths to the money when exercise is rare. It, `sampler`
      and `control` default to those of the policy's method.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show a bar, through a host callback.
    - `tolerance`: the standard error to reach, in money, by adding rounds of `paths`. For a book it
      applies to each price and to the total. If it cannot be reached, there is a warning.
    - `positions`: for a book, how many of each contract its `total` holds. A short one is negative.
    - `volatility`: in place of the model's, which must be one number. A book may have one for each
      contract, such as their implied volatilities. An entry that is NaN gives NaN figures.

    **Returns:** a `Price`. Its `value` has the right first derivative in every array of the
    model and the contract.

    >>> import jax, jaxstop as js
    >>> model = js.BlackScholes(spot=36.0, rate=0.06, volatility=0.2)
    >>> option = js.Bermudan(js.Put(strike=40.0), dates=js.evenly_spaced(maturity=1.0, count=4))
    >>> round(float(js.price(model, option, key=jax.random.key(0)).value), 2)
    4.36
    >>> round(float(js.price(model, option).value), 4)
    4.3616
    """
    book, positions = book_and_positions(contract, positions)
    model, volatilities = volatilities_of(model, contract, book, volatility)
    sampling = {"paths": paths, "sampler": sampler, "control": control, "importance": importance}
    engine = engine_for(key, method, (mesh, chunk_size, progress), policy, tolerance, **sampling)
    return volatilities.blanked(engine.price(model, book, positions, volatilities.by_contract))
