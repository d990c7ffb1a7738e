"""Bracket a price between a lower and an upper bound."""

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..contracts.contract import Contract
from ..defaults import budgets
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..monte_carlo.bounds import bracket
from ..monte_carlo.dual import DualPaths
from ..monte_carlo.price import policy_value, price_sums
from ..monte_carlo.request import Request, ValuationOptions
from ..results.bounds import Bounds
from ..results.policy import Policy
from ..samplers.sampler import Sampler
from ..support.checks import as_count, as_flag
from ..support.types import Count
from .arguments import verb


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
    valuation, policy, status = request.valuation(method, policy, options)
    result, figures = policy_value(price_sums([valuation], request.progress)[0], policy, status)
    found = bracket(valuation, result, figures, request.seeds, dual_paths, request.progress)
    return request.once_differentiable(found, lambda b: (b.lower.value, b.upper.value))
