"""The moments of a measure that covers a model's paths, by the rule of thumb in the paper."""

from collections.abc import Iterable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.chunks import Chunks
from ..backend.compilation import compiled
from ..contracts.contract import Contract
from ..contracts.restriction import on_its_parts
from ..core.market import Interval
from ..core.schedule import Schedule, schedule_of
from ..core.simulation import Simulation
from ..core.stepping import shared_market
from ..models.model import Model
from ..samplers.draws import Draws
from ..samplers.sobol import Sobol
from ..support.arrays import namespace, stop_gradient, with_array_leaves
from ..support.checks import Condition, enforce, require_type
from ..support.host import numpy_unless_traced
from ..support.maths import inner, matmul
from ..support.types import EitherArray, Scalar
from .features.features import Features, LogPrices

Vector: TypeAlias = Float[Array, " assets"]
Matrix: TypeAlias = Float[Array, "assets assets"]

# The paper takes the model's law at some share of the maturity from a half up, and finds that more
# independent assets want a later time. These shares are for one such asset, and for five or more.
_SHARES_OF_MATURITY = {1.0: 0.5, 5.0: 0.85}
_PATHS = 2**12
# Today's prices may lie this many standard deviations from the mean.
_FARTHEST_START = 1.5
# A smaller correlation may be the noise of the paths, and is dropped.
_LEAST_CORRELATION = 0.02
# A measure must have some width in every direction, even where the model has none. These are the
# least standard deviation, as a share of the price, and the least eigenvalue of the correlation.
_LEAST_SPREAD, _LEAST_EIGENVALUE = 1e-3, 1e-4


def covering_moments(
    model: Model, contract: Contract | Iterable[Contract], coordinates: Features
) -> tuple[Vector, Vector, Matrix]:
    """The means, standard deviations and correlation of the coordinates."""
    require_type("model", model, Model, "a model such as BlackScholes")
    book = list(contract) if isinstance(contract, Iterable) else [contract]
    if not book:
        raise ValueError("contract is an empty list; give at least one contract.")
    for one in book:
        require_type("contract", one, Contract, "a contract such as Bermudan, or a list of them")
    if len(book) == 1:
        model, book[0] = on_its_parts(model, book[0])
    model, book = stop_gradient(with_array_leaves((model._calibrated(), book)))
    maturity = _latest([one.schedule(model) for one in book])
    market, steps_suit = shared_market(model, maturity)
    enforce(steps_suit)
    draws = market.draws_for(Draws(Sobol(), jnp.zeros(2, jnp.uint32)), 1, 1)
    (*_, correlation), lowest = _moments(market, schedule_of(maturity), draws, coordinates)
    if isinstance(coordinates, LogPrices) and not model.positive:
        demand = "LogNormal needs prices that stay positive: use Normal.covering for this model"
        enforce([Condition(demand, lambda _, price: price > 0, (lowest,))])
    schedule = schedule_of(_reference_time(maturity, correlation))
    return _moments(market, schedule, draws, coordinates)[0]


@numpy_unless_traced
def _latest(schedules: list[EitherArray]) -> Float[Array, " 1"]:
    return namespace(schedules).concatenate(schedules).max(keepdims=True)


@numpy_unless_traced
def _reference_time(maturity: EitherArray, correlation: EitherArray) -> Float[Array, " 1"]:
    xp = namespace(maturity, correlation)
    # All of the assets if they are independent, and one if they move together.
    independent_assets = len(correlation) ** 2 / xp.sum(correlation**2)
    counts, shares = xp.array(list(_SHARES_OF_MATURITY.items())).T
    return maturity * xp.interp(independent_assets, counts, shares)


@compiled
def _moments(
    market: Simulation, schedule: Schedule, draws: Draws, coordinates: Features
) -> tuple[tuple[Vector, Vector, Matrix], Scalar]:
    """On the schedule's one date, and widened where need be. Also gives the lowest price."""
    today = jnp.broadcast_to(market.today()[:, None], (market.size, _PATHS))
    noise = market.noise(draws, Chunks(_PATHS, _PATHS).batch(0), 0, 1)(0)
    state = market.move(Interval(schedule, 0, sides=2, barriers={}), today, noise, None).state
    prices = state[: market.assets].reshape(market.assets, -1)
    points = coordinates.of_prices(schedule.horizon, prices)
    start = coordinates.of_prices(schedule.today, today[: market.assets])[:, 0]

    mean = points.mean(1)
    deviations = points - mean[:, None]
    size = 1.0 if isinstance(coordinates, LogPrices) else jnp.where(mean == 0, 1, abs(mean))
    covariance = inner(deviations, deviations) / deviations.shape[1]
    covariance += jnp.diag(jnp.maximum((_LEAST_SPREAD * size) ** 2 - jnp.diag(covariance), 0))
    std, correlation = _split(covariance)
    correlation = _definite(jnp.where(abs(correlation) < _LEAST_CORRELATION, 0, correlation))
    widening, correlation = _split(_reaching(correlation, (start - mean) / std))
    return (mean, std * widening, _definite(correlation)), prices.min()


def _split(covariance: Matrix) -> tuple[Vector, Matrix]:
    std = jnp.sqrt(jnp.diag(covariance))
    return std, covariance / jnp.outer(std, std)


def _definite(correlation: Matrix) -> Matrix:
    """Shrunk towards the identity until its eigenvalues are large enough."""
    least = jnp.minimum(jnp.linalg.eigvalsh(correlation)[0], _LEAST_EIGENVALUE)
    kept = (1 - _LEAST_EIGENVALUE) / (1 - least)
    return jnp.where(jnp.eye(len(correlation), dtype=bool), 1, kept * correlation)


def _reaching(covariance: Matrix, offset: Vector) -> Matrix:
    """Stretched along an offset from the mean, until its Mahalanobis distance is short enough."""
    squared_distance = matmul(offset, jnp.linalg.solve(covariance, offset))
    stretch = jnp.maximum(_FARTHEST_START**-2 - 1 / squared_distance, 0)
    return covariance + stretch * jnp.outer(offset, offset)
