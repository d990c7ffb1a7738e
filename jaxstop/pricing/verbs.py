"""fit, price, bounds and greeks."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..backend.compilation import compiling_ahead
from ..backend.given_device import on_given_device
from ..contracts.contract import Contract
from ..induction.methods import Method, Quadrature
from ..induction.policy import Policy
from ..models.model import Model
from ..models.recorded import Paths
from ..netting.figures import Exposure
from ..sampling.samplers import Sampler
from ..support.arrays import Count, Numbers
from ..support.checks import as_count, as_flag
from ..support.settings import Arguments, with_usual_promotion
from ..valuation.dual import Bounds, bracket
from ..valuation.foresight import DualPaths
from ..valuation.lower import Price, policy_value, tallies_of
from ..valuation.sensitivities import Greeks
from . import budgets, keyless, sampled
from .books import as_book
from .closures import with_closure_doubt
from .curve_gamma import with_curve_gamma
from .entries import book_entries, single_entry
from .request import Request, ValuationOptions

Outcome = TypeVar("Outcome", Policy, Price, Bounds, Greeks, Exposure)


def verb(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Compile ahead, and warn of the doubts that the result carries."""
    run = with_usual_promotion(on_given_device(compiling_ahead(function)))

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        result = run(*arguments, **options)
        result.status.warn()
        return result

    return wrapper


@verb
def fit(
    model: Model | Paths,
    contract: Contract,
    *,
    key: PRNGKeyArray | None = None,
    method: Method | Quadrature | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
) -> Policy:
    """Learn an exercise policy.

    **Arguments:**

    - `model`: the market, such as `BlackScholes`, or `Paths` simulated elsewhere.
    - `contract`: what is to be exercised, such as `Bermudan`.
    - `key`: a JAX random key, to fit by Monte Carlo. Without one, `Quadrature` is the method.
    - `method`: how to fit; by default what `choose_method` gives.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two. It changes only rounding,
      which a network's training magnifies.
    - `progress`: whether to show a bar, through a host callback.

    **Returns:** the `Policy`, to query, plot, save, or pass to the other verbs.
    """
    if key is None:
        return keyless.fit(model, contract, keyless.method_without_key(method))
    return Request.of(model, contract, key, mesh, chunk_size, progress).fit(method)[0]


@verb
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
) -> Price:
    """Price by quadrature; or with a key, fit a policy and value it on independent paths.

    Quadrature needs a state of one number. The arguments from `policy` on are for Monte Carlo.

    **Arguments:**

    - `model`: the market, such as `BlackScholes`, or `Paths` simulated elsewhere.
    - `contract`: what is to be priced, such as `Bermudan`. A list is a book, on shared paths.
    - `key`: a JAX random key. The fit and the valuation draw independently from it.
    - `method`: how to fit; by default what `choose_method` gives.
    - `policy`: a policy that is already fitted, in place of `method`; for a book, one for each.
    - `paths`: how many to value on; by default 2^17 to 2^20. The method has its own to fit on.
    - `sampler`: how to draw: `Independent()`, `Antithetic()` or `Sobol()`.
    - `control`: whether to subtract a control variate, a martingale made from the fit.
    - `importance`: whether to shift the paths to the money when exercise is rare. It, `sampler`
      and `control` default to those of the policy's method.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show a bar, through a host callback.
    - `tolerance`: the standard error to reach, for a book on each price and on the total. Rounds of
      `paths` are added, up to 2^26 paths or 1,024 rounds. Past that comes an `AccuracyWarning`.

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
    contract, options = as_book(contract), ValuationOptions(paths, sampler, control, importance)
    if key is None:
        for_paths = {"policy": policy, **options._asdict(), "tolerance": tolerance}
        return keyless.price(model, contract, keyless.method_without_key(method, **for_paths))
    requests = _requests(model, contract, key, mesh, chunk_size, progress)
    if tolerance is not None:
        sampled.check_tolerance(requests[0], tolerance)
    if isinstance(contract, Sequence):
        return sampled.book_price(book_entries(requests, method, policy, options), tolerance)
    return sampled.price(single_entry(requests[0], method, policy, options), tolerance)


@verb
def bounds(
    model: Model,
    contract: Contract,
    *,
    key: PRNGKeyArray,
    method: Method | Quadrature | None = None,
    policy: Policy | None = None,
    paths: Count | None = None,
    outer_paths: Count | None = None,
    inner_paths: Count | None = None,
    nested: bool | None = None,
    sampler: Sampler | None = None,
    control: bool | None = None,
    importance: bool | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
) -> Bounds:
    """Bracket the true price between a policy's value and its dual bound.

    **Arguments:**

    - `model`: the market. Given `Paths` will not do, since new paths start from every date.
    - `contract`: what is to be priced.
    - `key`: a JAX random key.
    - `method`: how to fit; by default what `choose_method` gives.
    - `policy`: a policy that is already fitted, in place of `method`.
    - `paths`: how many to value the policy on, for the lower bound.
    - `outer_paths`: how many to measure the gap on; by default 256 to 2,048.
    - `inner_paths`: how many start from each date in the money on each outer path. Too few
      widen the gap, but never invalidate it.
    - `nested`: whether inner paths run to the end, as Andersen and Broadie's do, or take one step.
      The first is tighter, and the default unless many dates or modes make it dear.
    - `sampler`, `control`, `importance`: how the lower bound's variance is reduced, as for `price`.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show a bar, through a host callback.

    **Returns:** the `Bounds`, whose `interval()` holds the price.
    """
    request = Request.of(model, contract, key, mesh, chunk_size, progress)
    request.require_simulation("bounds starts new paths from every date of a path")
    process = request.problem.valuation
    paths = budgets.bound_paths(process) if paths is None else paths
    nested = budgets.affords_nesting(process) if nested is None else as_flag("nested", nested)
    outer, inner = budgets.dual_paths(process, nested)
    outer = outer if outer_paths is None else as_count("outer_paths", outer_paths, 2)
    inner = inner if inner_paths is None else as_count("inner_paths", inner_paths)
    dual_paths = DualPaths(outer, inner, nested)
    options = ValuationOptions(paths, sampler, control, importance)
    valuer, policy, status = request.valuer(method, policy, options)
    result, figures = policy_value(tallies_of([valuer], request.progress)[0], policy, status)
    found = bracket(valuer, result, figures, request.seeds, dual_paths, request.progress)
    return request.once_differentiable(found, lambda b: (b.lower.value, b.upper.value))


@verb
def greeks(
    model: Model,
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
) -> Greeks:
    """The price, delta, gamma, vega, rho, theta and every model sensitivity, from one fit.

    Without a key they are found by quadrature. The arguments from `policy` on are for Monte Carlo.

    **Arguments:**

    - `model`: the market. Given `Paths` will not do, since its parameters are moved.
    - `contract`: what is to be priced, or a list of them, which is a book.
    - `key`: a JAX random key. With one, the payoff must not jump.
    - `method`: how to fit; by default what `choose_method` gives, on more paths for many dates.
    - `policy`: a policy that is already fitted, in place of `method`; for a book, one for each.
    - `paths`: how many to differentiate on; by default 2^18 or 2^19.
    - `sampler`, `control`, `importance`: how variance is reduced, as for `price`.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show a bar, through a host callback.

    **Returns:** the `Greeks`, each with its error.
    """
    contract, options = as_book(contract), ValuationOptions(paths, sampler, control, importance)

    def under(
        model: Model, method: Method | Quadrature | None, policy: Policy | Sequence[Policy] | None
    ) -> Greeks:
        if key is None:
            quadrature = keyless.method_without_key(method, policy=policy, **options._asdict())
            return keyless.greeks(model, contract, quadrature)
        requests = _requests(model, contract, key, mesh, chunk_size, progress)
        for request in requests:
            sampled.check_differentiable(request)
        if isinstance(contract, Sequence):
            return sampled.book_greeks(book_entries(requests, method, policy, options, True))
        return sampled.greeks(single_entry(requests[0], method, policy, options, True))

    found = under(model, method, policy)
    refit = policy.method if isinstance(policy, Policy) else method
    found = with_curve_gamma(found, model, lambda shifted: under(shifted, refit, None))
    return with_closure_doubt(found, model, contract)


def _requests(
    model: object, contract: Contract | Sequence[Contract], *options: object
) -> list[Request]:
    if isinstance(contract, Sequence):
        return Request.each(model, contract, *options)
    return [Request.of(model, contract, *options)]
