"""Fit a model's parameters to quoted prices."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from ..backend.given_device import on_given_device
from ..contracts.contract import Contract
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..models.parameters import free_parameters, named_parameters
from ..results.calibration import Calibration
from ..results.estimate import Estimate
from ..results.price import Price
from ..results.status import Status
from ..support.accuracy_warning import without_warnings
from ..support.arrays import as_array, is_traced, with_array_leaves
from ..support.checks import (
    POSITIVE,
    as_count,
    as_flag,
    enforce,
    require_type,
    within,
)
from ..support.display import describe, numbers
from ..support.minimisation import NoPrice, Search, Trial
from ..support.settings import with_usual_promotion
from ..support.types import Count, Numbers
from .arguments import as_book, in_order_of, labelling
from .closures import warn_of_closures
from .price import price
from .quoted_volatilities import QuotedAs, vanillas_of

# A price's own error excuses a miss of at most this share of its quote. Far from the answer an
# error can be as large as its price. Past the second share, a price in doubt tells nothing.
_MOST_EXCUSED, _MOST_ERROR = 0.01, 0.1
# A quote counts as at least this share of the mean one, so that a quote of 0 can be met.
_LEAST_SIZE = 0.01


@labelling
@with_usual_promotion
@on_given_device
def calibrate(
    model: Model,
    contracts: Contract | Iterable[Contract],
    quotes: Numbers,
    *,
    key: PRNGKeyArray | None = None,
    parameters: str | Sequence[str] = "volatility",
    weights: Numbers = 1.0,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: Count = 100,
    tolerance: float = 1e-4,
    method: Method | Quadrature | None = None,
    paths: Count | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
    quoted_as: QuotedAs = "price",
) -> Calibration:
    """Move a model's parameters to minimise the sum of `weights * (price - quote)^2`.

    By Monte Carlo, every step refits the policies and prices the book on the same draws. The search
    is a loop on the host, so call it outside `jit`.

    **Arguments:**

    - `model`: where the search starts.
    - `contracts`: one contract, or a list of them.
    - `quotes`: the price to match for each, or its volatility.
    - `key`: a JAX random key, to price by Monte Carlo. Leave it out as for `price`.
    - `parameters`: the name of the model's field to move, or a list of names. That of a model
      inside another follows a dot, as in "model.volatility". Those of a `Hybrid` are like
      "SPX.volatility" and "correlation.EUR.USD".
    - `weights`: one number, or one for each quote.
    - `optimizer`: any Optax optimiser. By default SciPy's trust-region least squares, which also
      tries up to four other starts if the fit is not exact.
    - `max_steps`: the most steps to take.
    - `tolerance`: the search ends once each price can improve by less than this share of its
      quote, or by less than its own error.
    - `method`, `paths`: how each policy is fitted, and on how many paths it is valued.
    - `mesh`, `chunk_size`: where and in what pieces paths are computed, as for `price`.
    - `progress`: whether to show a bar.
    - `quoted_as`: "price"; or "black" or "normal" for the volatilities of European calls, puts or
      swaptions. Each miss in price is then divided by its vega, and `residuals` are volatilities.

    **Returns:** a `Calibration`, which holds the best model.
    """
    require_type("model", model, Model, "a model such as BlackScholes")
    book = as_book(contracts)
    quotes, weights = in_order_of(contracts, quotes), in_order_of(contracts, weights)
    contracts = [book] if isinstance(book, Contract) else book
    quotes, weights = jnp.atleast_1d(as_array("quotes", quotes, 1)), as_array("weights", weights, 1)
    if is_traced((model, contracts, quotes)):
        raise ValueError("calibrate loops on the host; call it outside jit, vmap and grad.")
    if len(contracts) != len(quotes) or weights.size not in (1, len(quotes)):
        raise ValueError(
            f"quotes and weights must have one entry for each of the {len(contracts)} contracts; "
            f"got {len(quotes)} and {weights.size}."
        )
    enforce([within("quotes", quotes), within("weights", weights, POSITIVE)])
    start, model_at = free_parameters(with_array_leaves(model), parameters)
    warn_of_closures(contracts, model, named_parameters(model, parameters))
    # Residuals are in units of the typical quote, so that a learning rate is free of units.
    typical = jnp.abs(quotes).mean() or 1.0
    sizes = jnp.maximum(jnp.abs(quotes), _LEAST_SIZE * typical)
    vanillas = vanillas_of(model, contracts, quotes, quoted_as)
    targets, vegas = (quotes, 1.0) if vanillas is None else vanillas.prices_and_vegas()
    scales, sizes = jnp.sqrt(weights / weights.mean()) / (typical * vegas), sizes * vegas

    def priced(point: Array) -> tuple[Array, Price]:
        result = price(
            model_at(point),
            book,
            key=key,
            method=method,
            paths=paths,
            mesh=mesh,
            chunk_size=chunk_size,
        )
        return jnp.atleast_1d(result.value), result

    statuses: dict[tuple[float, ...], Status] = {}

    def attempt(point: Array) -> Trial:
        try:
            enforce(model_at(point).conditions())
        except ValueError as error:  # Each of a hybrid's correlations moves on its own.
            raise NoPrice(str(error)) from None
        # There are seldom more parameters than prices.
        slopes, result = jax.jacfwd(priced, has_aux=True)(point)
        if not result.status.ok.all():
            raise NoPrice(f"No price under {describe(model_at(point))}: {result.status.message}.")
        statuses[tuple(point.tolist())] = result.status
        misses, errors = (result.value - targets) * scales, result.stderr * scales
        excused = jnp.minimum(jnp.nan_to_num(result.stderr), _MOST_EXCUSED * sizes)
        noise = jnp.maximum(excused, tolerance * sizes) * scales
        is_precise = result.stderr <= _MOST_ERROR * jnp.maximum(abs(result.value), sizes)
        is_reliable = bool(jnp.all(is_precise | ~result.status.doubtful))
        return Trial(point, misses, errors, noise, (slopes.T * scales).T, is_reliable)

    def loss(point: Array) -> Array:
        return jnp.sum(((priced(point)[0] - targets) * scales) ** 2) / 2

    max_steps, progress = as_count("max_steps", max_steps, 0), as_flag("progress", progress)
    with tqdm(total=max_steps, desc="calibrate", disable=not progress) as bar, without_warnings():
        search = Search(attempt, attempt(start), max_steps, bar.update)
        if optimizer is None:
            search.by_trust_region()
        else:
            search.by_optax(optimizer, loss)
    # Only the prices at the answer need be beyond doubt.
    status = statuses[tuple(search.best.point.tolist())]
    status.warn()
    misses = Estimate(search.best.residuals / scales, search.best.stderr / scales)
    misses = misses if vanillas is None else vanillas.in_volatility(misses)
    return _outcome(search, model_at(search.best.point), misses, status)


def _outcome(search: Search, model: Model, misses: Estimate, status: Status) -> Calibration:
    best, converged, residuals = search.best, search.has_converged, misses.value
    worst = int(jnp.abs(best.residuals).argmax())
    side = "below" if residuals[worst] > 0 else "above"
    miss = f"quote {worst} is {numbers(abs(residuals[worst]))} {side} the closest price found"
    if converged and best.is_nearly_exact:
        message = "the prices can come no closer"
    elif not best.is_reliable:
        message = "the prices near this start are too uncertain to fit: try another start"
    elif converged:
        starts = f"any of {search.starts} starts" if search.starts > 1 else "this start"
        message = f"the prices can come no closer from {starts}; {miss}"
    elif search.steps == search.max_steps:
        message = f"max_steps ran out; {miss}"
    else:
        message = f"the quotes are out of the model's reach; {miss}"
    return Calibration(model, misses, converged, search.steps, message, status)
