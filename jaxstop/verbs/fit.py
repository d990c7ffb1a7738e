"""Fit an exercise policy."""

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..contracts.contract import Contract
from ..lattice import engine as keyless
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..models.paths import Paths
from ..monte_carlo.request import Request
from ..results.policy import Policy
from ..support.types import Count
from .arguments import verb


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
