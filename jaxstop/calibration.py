"""Fit a model's parameters to quoted prices."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from .contracts.contract import Contract
from .induction.methods import Method
from .models.model import Model
from .models.parameters import free_parameters
from .pricing.verbs import fit, price
from .support.arrays import Count, EitherArray, Numbers, as_array, is_traced, with_array_leaves
from .support.checks import POSITIVE, as_count, as_flag, enforce, require_type, within
from .support.descent import Trial, descend, has_converged
from .support.display import Rows, Summary, describe, numbers
from .valuation.estimate import Estimate
from .valuation.lower import Price

# A price that moves by less than this share of itself with the volatility does not depend on it.
_QUOTE_ROUNDING = 1e-4


class Calibration(Summary):
    """The outcome of `calibrate`.

    **Attributes:**

    - `model`: the best model found.
    - `residuals`: an `Estimate` of its prices less the quotes.
    - `converged`: whether no change of the parameters would bring the prices measurably closer.
      With more quotes than parameters, residuals may remain.
    - `steps`: how many the optimiser took.
    - `message`: why it stopped.
    """

    model: Model
    residuals: Estimate
    converged: bool = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    message: str = eqx.field(static=True)

    def _rows(self) -> Rows:
        return [
            ("model", describe(self.model)),
            ("residuals", self.residuals._text()),
            ("converged", f"{self.converged}, after {self.steps} steps"),
            ("message", self.message),
        ]


def calibrate(
    model: Model,
    contracts: Contract | Sequence[Contract],
    quotes: Numbers,
    *,
    key: PRNGKeyArray,
    parameters: str | Sequence[str] = "volatility",
    weights: Numbers = 1.0,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: Count = 100,
    tolerance: float = 1e-4,
    method: Method | None = None,
    paths: Count | None = None,
    mesh: Mesh | None = None,
    chunk_size: Count | None = None,
    progress: bool = False,
) -> Calibration:
    """Move a model's parameters to minimise the sum of `weights * (price - quote)^2`.

    Every step refits the policies and prices on the same draws. This is a loop on the host:
    call it outside `jit`.

    **Arguments:**

    - `model`: where the search starts.
    - `contracts`: one contract, or a list of them.
    - `quotes`: the price to match for each.
    - `key`: a JAX random key.
    - `parameters`: the name of the model's field to move, or a list of names.
    - `weights`: one number, or one for each quote.
    - `optimizer`: any Optax optimiser. By default Gauss-Newton steps that back off when they fail.
    - `max_steps`: the most steps to take.
    - `tolerance`: the search ends once prices can improve by less than this share of the quotes,
      or by less than their noise.
    - `method`, `paths`: how each policy is fitted, and on how many paths it is valued.
    - `mesh`, `chunk_size`: where and in what pieces paths are computed, as for `price`.
    - `progress`: whether to show a bar.

    **Returns:** a `Calibration`, which holds the best model.
    """
    require_type("model", model, Model, "a model such as BlackScholes")
    contracts = [contracts] if isinstance(contracts, Contract) else list(contracts)
    quotes, weights = jnp.atleast_1d(as_array("quotes", quotes, 1)), as_array("weights", weights, 1)
    if is_traced((model, contracts, quotes)):
        raise ValueError("calibrate loops on the host; call it outside jit, vmap and grad.")
    if not contracts or len(contracts) != len(quotes) or weights.size not in (1, len(quotes)):
        raise ValueError(
            f"quotes and weights must have one entry for each of the {len(contracts)} contracts; "
            f"got {len(quotes)} and {weights.size}."
        )
    enforce([within("quotes", quotes), within("weights", weights, POSITIVE)])
    start, model_at = free_parameters(with_array_leaves(model), parameters)
    # Residuals are in units of the typical quote, so that a learning rate is free of units.
    scales = jnp.sqrt(weights / weights.mean()) / (jnp.abs(quotes).mean() or 1.0)

    def quote(point: Array, contract: Contract) -> tuple[Array, Price]:
        moved = model_at(point)
        policy = fit(moved, contract, key=key, method=method, mesh=mesh, chunk_size=chunk_size)
        result = price(
            moved, contract, key=key, policy=policy, paths=paths, mesh=mesh, chunk_size=chunk_size
        )
        return result.value, result

    def attempt(point: Array) -> Trial:
        outcomes = [jax.grad(quote, has_aux=True)(point, contract) for contract in contracts]
        for _, result in outcomes:
            if not result.status.ok:
                raise ValueError(
                    f"No price under {describe(model_at(point))}: {result.status.message}."
                )
        values, errors, slopes = map(
            jnp.stack, zip(*[(r.value, r.stderr, s) for s, r in outcomes], strict=True)
        )
        return Trial(point, (values - quotes) * scales, errors * scales, (slopes.T * scales).T)

    def loss(point: Array) -> Array:
        values = jnp.stack([quote(point, contract)[0] for contract in contracts])
        return jnp.sum(((values - quotes) * scales) ** 2) / 2

    max_steps = as_count("max_steps", max_steps, 0)
    with tqdm(total=max_steps, desc="calibrate", disable=not as_flag("progress", progress)) as bar:
        best, steps = descend(attempt, loss, start, optimizer, max_steps, tolerance, bar.update)
    converged, residuals = has_converged(best, tolerance), best.residuals / scales
    worst = int(jnp.abs(best.residuals).argmax())
    side = "below" if residuals[worst] > 0 else "above"
    miss = f"quote {worst} is {numbers(abs(residuals[worst]))} {side} the closest price found"
    if converged:
        message = "the prices can come no closer"
    elif steps == max_steps:
        message = f"max_steps ran out; {miss}"
    else:
        message = f"the quotes are out of the model's reach; {miss}"
    return Calibration(
        model_at(best.point), Estimate(residuals, best.stderr / scales), converged, steps, message
    )


def implied_volatility(
    model: Model,
    contract: Contract,
    quote: Numbers,
    *,
    key: PRNGKeyArray,
    paths: Count | None = None,
) -> Estimate:
    """The volatility at which a contract is worth its quote.

    Raises a ValueError if no volatility reaches the quote, or the price does not depend on it.

    **Arguments:**

    - `model`: a model with one number as its `volatility`, from which the search starts.
    - `contract`: what is quoted.
    - `quote`: its price.
    - `key`: a JAX random key.
    - `paths`: how many to value on.

    **Returns:** an `Estimate` of the volatility.
    """
    guess = getattr(model, "volatility", None)
    if not isinstance(guess, float | EitherArray | np.number) or jnp.ndim(guess):
        raise ValueError("model must have one number as its volatility; otherwise use calibrate.")
    found = calibrate(model, contract, quote, key=key, paths=paths)
    if not found.converged:
        raise ValueError(f"No volatility gives a price of {quote}: {found.message}.")

    def value(volatility: Array) -> Array:
        moved = eqx.tree_at(lambda model: model.volatility, found.model, volatility)
        return price(moved, contract, key=key, paths=paths).value

    volatility = vars(found.model)["volatility"]
    error = jnp.hypot(found.residuals.value, found.residuals.stderr)[0]
    vega = jnp.abs(jax.grad(value)(volatility))
    rounding = _QUOTE_ROUNDING * jnp.abs(as_array("quote", quote, 1)).max()
    if not vega * volatility > max(error, rounding):
        raise ValueError(
            f"The price {quote} does not depend on the volatility, so it implies none."
        )
    return Estimate(volatility, error / vega)
