"""Find a price and its derivatives."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from ..contracts.contract import Contract
from ..market.curve import Curve
from ..methods.method import Method
from ..methods.no_regression import NoRegression
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..results.estimate import Estimate
from ..results.greeks import Greeks
from ..results.policy import Policy
from ..samplers.sampler import Sampler
from ..support.types import Count, Numbers, Scalar
from .arguments import book_and_positions, verb
from .closures import with_closure_doubt
from .engine import engine_for
from .volatilities import volatilities_of

# The curve moves by this share of its lowest price each way.
_SHIFT = 0.01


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
    positions: Numbers | None = None,
    volatility: Numbers | None = None,
) -> Greeks:
    """The price, delta, gamma, vega, rho, theta and every model sensitivity, from one fit.

    The arguments from `policy` to `progress` are for Monte Carlo.

    **Arguments:**

    - `model`: the market. Given `Paths` will not do, since its parameters are moved.
    - `contract`: what is to be priced, or a list of them, which is a book.
    - `key`: a JAX random key, to use Monte Carlo, for which the payoff must not jump. Leave it out
      to use the lattice.
    - `method`: how to fit; by default what `choose_method` gives, on more paths for many dates.
    - `policy`: a policy that is already fitted, in place of `method`; for a book, one for each.
    - `paths`: how many paths to differentiate on; by default 2^18 or 2^19 for one option.
    - `sampler`, `control`, `importance`: how variance is reduced, as for `price`.
    - `mesh`: devices to spread the paths over.
    - `chunk_size`: the most paths to compute at once, a power of two.
    - `progress`: whether to show a bar, through a host callback.
    - `positions`: for a book, how many of each contract its `total` holds. A short one is negative.
    - `volatility`: in place of the model's, which must be one number. A book may have one for each
      contract, such as their implied volatilities. An entry that is NaN gives NaN figures.

    **Returns:** the `Greeks`, each with its error.
    """
    book, sizes = book_and_positions(contract, positions)
    model, volatilities = volatilities_of(model, contract, book, volatility)
    sampling = {"paths": paths, "sampler": sampler, "control": control, "importance": importance}
    execution, terms = (mesh, chunk_size, progress), (book, sizes, volatilities.by_contract)
    found = engine_for(key, method, execution, policy, None, **sampling).greeks(model, *terms)

    def refitted(shifted: Model) -> Greeks:
        own = policy.method if isinstance(policy, Policy) else method
        same = None if isinstance(own, NoRegression) else own
        return engine_for(key, same, execution, None, None, **sampling).greeks(shifted, *terms)

    found = with_closure_doubt(_with_curve_gamma(found, model, refitted), model, book)
    return volatilities.blanked(found)


def _with_curve_gamma(found: Greeks, model: Model, greeks_of: Callable[[Model], Greeks]) -> Greeks:
    """The Greeks as they are, unless the model's delta is to a forward curve."""
    if (field := model._forward_field) is None:
        return found

    def forwards(model: Model) -> Array:
        curve = getattr(model, field)
        return curve.values if isinstance(curve, Curve) else curve

    shift = _SHIFT * jnp.min(forwards(model))
    up, down = (
        greeks_of(eqx.tree_at(forwards, model, forwards(model) + move)) for move in (shift, -shift)
    )
    return _differenced(found, up, down, 2 * shift)


def _differenced(found: Greeks, up: Greeks, down: Greeks, width: Scalar) -> Greeks:
    change, error = up.delta.value - down.delta.value, jnp.hypot(up.delta.stderr, down.delta.stderr)
    total = None
    if found.total and up.total and down.total:
        total = _differenced(found.total, up.total, down.total, width)
    return dataclasses.replace(found, gamma=Estimate(change / width, error / width), total=total)
