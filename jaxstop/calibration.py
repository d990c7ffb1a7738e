"""Fit a model's parameters to quoted prices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from tqdm import tqdm

from .contracts.contract import Contract
from .models.model import Model
from .models.parameters import free_parameters
from .pricing.verbs import fit, price
from .support.arrays import Numbers, as_array, is_traced, product, with_array_leaves
from .support.checks import POSITIVE, as_count, enforce, require_type, within
from .support.display import Rows, Summary, describe, numbers
from .valuation.estimate import Estimate

# The default optimiser's longest step, in coordinates that map each domain onto the whole line.
_LONGEST_STEP = 1.0
# It gives up after this many steps without progress.
_PATIENCE = 5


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


class _Trial(NamedTuple):
    """Weighted residuals at a point of the free coordinates."""

    point: Array
    residuals: Array
    stderr: Array
    jacobian: Array

    @property
    def loss(self) -> Array:
        return jnp.sum(self.residuals**2) / 2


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

    def attempt(point: Array) -> _Trial:
        outcomes = [jax.grad(quote, has_aux=True)(point, contract) for contract in contracts]
        for _, result in outcomes:
            if not result.status.ok:
                raise ValueError(
                    f"No price under {describe(model_at(point))}: {result.status.message}."
                )
        values, errors, slopes = map(
            jnp.stack, zip(*[(r.value, r.stderr, s) for s, r in outcomes], strict=True)
        )
        return _Trial(point, (values - quotes) * scales, errors * scales, (slopes.T * scales).T)

    def loss(point: Array) -> Array:
        values = jnp.stack([quote(point, contract)[0] for contract in contracts])
        return jnp.sum(((values - quotes) * scales) ** 2) / 2

    with tqdm(
        total=as_count("max_steps", max_steps, 0), desc="calibrate", disable=not progress
    ) as bar:
        best, steps = _descend(
            attempt, loss, start, optimizer, int(max_steps), tolerance, bar.update
        )
    converged, residuals = _has_converged(best, tolerance), best.residuals / scales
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

    volatility, error = (
        found.model.volatility,
        jnp.hypot(found.residuals.value, found.residuals.stderr)[0],
    )
    vega = jnp.abs(jax.grad(value)(volatility))
    if not vega * volatility > max(
        error, 1e-4 * abs(float(jnp.squeeze(as_array("quote", quote, 1))))
    ):
        raise ValueError(
            f"The price {quote} does not depend on the volatility, so it implies none."
        )
    return Estimate(volatility, error / vega)


def _descend(
    attempt: Callable[[Array], _Trial],
    loss: Callable[[Array], Array],
    point: Array,
    optimizer: Any,
    max_steps: int,
    tolerance: float,
    on_step: Callable[[], Any],
) -> tuple[_Trial, int]:
    chosen = optax.with_extra_args_support(_gauss_newton() if optimizer is None else optimizer)

    @jax.jit
    def update(trial: _Trial, state: Any) -> tuple[Array, Any]:
        gradient = product(trial.residuals, trial.jacobian)
        extras = {"value": trial.loss, "grad": gradient, "value_fn": loss, "trial": trial}
        change, state = chosen.update(gradient, state, trial.point, **extras)
        return trial.point + change, state

    # Some optimisers start with weakly typed arrays, which would compile a second time.
    state = with_array_leaves(chosen.init(point))
    trial = best = attempt(point)
    steps = idle = 0
    while steps < max_steps and idle < _PATIENCE and not _has_converged(best, tolerance):
        point, state = update(trial, state)
        trial, steps = attempt(point), steps + 1
        idle = 0 if optimizer is not None or trial.loss < 0.999 * best.loss else idle + 1
        best = trial if trial.loss < best.loss else best
        on_step()
    return best, steps


def _has_converged(trial: _Trial, tolerance: float) -> bool:
    """Whether what the parameters could still remove of the residuals is lost in the noise."""
    residuals, jacobian = np.asarray(trial.residuals, float), np.asarray(trial.jacobian, float)
    noise = max(tolerance * len(residuals) ** 0.5, float(np.linalg.norm(trial.stderr)))
    if np.linalg.norm(residuals) <= noise:
        return True
    removable = jacobian @ np.linalg.lstsq(jacobian, residuals, rcond=1e-4)[0]
    # The slopes are estimates too, so a small share of any residual always looks removable.
    is_stationary = np.linalg.norm(removable) <= max(noise, 0.02 * np.linalg.norm(residuals))
    return bool(is_stationary and np.linalg.norm(jacobian) > noise)


def _gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt steps, halved back towards the best point when they make things worse."""

    def start(point: Any) -> Any:
        return point, jnp.asarray(jnp.inf, point.dtype)

    def update(gradient: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        trial, (best_point, best_loss) = extras["trial"], state
        curvature = product(trial.jacobian.T, trial.jacobian)
        damping = 1e-5 * jnp.diag(curvature) + 1e-12 * (1 + jnp.trace(curvature))
        step = -jnp.linalg.solve(curvature + jnp.diag(damping), gradient)
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        choose = functools.partial(jnp.where, trial.loss < best_loss)
        change = choose(step, (best_point - params) / 2)
        return change, (choose(params, best_point), choose(trial.loss, best_loss))

    return optax.GradientTransformationExtraArgs(start, update)
