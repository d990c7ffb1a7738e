"""Fit a model's parameters to quoted prices."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from tqdm import tqdm

from .contracts.contract import Contract
from .models.model import Model
from .models.parameters import free_parameters
from .pricing.verbs import fit, price
from .support.arrays import Numbers, as_array, is_traced, with_array_leaves
from .support.checks import POSITIVE, as_count, enforce, require_type, within
from .support.descent import Trial, descend, has_converged
from .support.display import Rows, Summary, describe, numbers
from .valuation.estimate import Estimate


class Calibration(Summary):
    """The best model found. `residuals` are its prices less the quotes.

    `converged` means that no change of the parameters would bring the prices measurably
    closer; with more quotes than parameters, residuals may remain.
    """

    model: Any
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
    model: Any,
    contracts: Any,
    quotes: Numbers,
    *,
    key: Any,
    parameters: Any = "volatility",
    weights: Numbers = 1.0,
    optimizer: Any = None,
    max_steps: Any = 100,
    tolerance: float = 1e-4,
    method: Any = None,
    paths: Any = None,
    mesh: Any = None,
    chunk_size: Any = None,
    progress: bool = False,
) -> Calibration:
    """Move the named fields of `model` to minimise the sum of `weights * (price - quote)^2`.

    Every step refits the policies and prices on the same draws. `optimizer` is any Optax
    optimiser, by default Gauss-Newton steps that back off when they fail. The search ends once
    prices can improve by less than their noise, or than `tolerance` times the quotes.
    This is a loop on the host: call it outside `jit`.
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
    options = {"key": key, "mesh": mesh, "chunk_size": chunk_size}

    def quote(point: Array, contract: Contract) -> tuple[Array, Any]:
        moved = model_at(point)
        policy = fit(moved, contract, method=method, **options)
        result = price(moved, contract, policy=policy, paths=paths, **options)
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
    with tqdm(total=max_steps, desc="calibrate", disable=not progress) as bar:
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
    model: Any, contract: Any, quote: Numbers, *, key: Any, paths: Any = None
) -> Estimate:
    """The `volatility` at which the contract is worth `quote`, starting from the model's.

    Raises a ValueError if no volatility reaches the quote, or the price does not depend on it.
    """
    guess: Any = getattr(model, "volatility", None)
    if not eqx.is_array_like(guess) or jnp.ndim(guess):
        raise ValueError("model must have one number as its volatility; otherwise use calibrate.")
    found = calibrate(model, contract, quote, key=key, paths=paths)
    if not found.converged:
        raise ValueError(f"No volatility gives a price of {quote}: {found.message}.")

    def value(volatility: Array) -> Array:
        moved = eqx.tree_at(lambda model: model.volatility, found.model, volatility)
        return price(moved, contract, key=key, paths=paths).value

    volatility = found.model.volatility
    error = jnp.hypot(found.residuals.value, found.residuals.stderr)[0]
    vega = jnp.abs(jax.grad(value)(volatility))
    rounding = 1e-4 * jnp.abs(as_array("quote", quote, 1)).max()
    if not vega * volatility > max(error, rounding):
        raise ValueError(
            f"The price {quote} does not depend on the volatility, so it implies none."
        )
    return Estimate(volatility, error / vega)
