"""The backward induction, as one scan over dates."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..chain.chain import Chain
from ..chain.pilots import scattered_prices
from ..chain.problem import Problem
from ..regression.features import Features, RawPrices
from ..regression.regression import Task
from ..regression.surface import Frame, Surface
from ..sampling.bits import Seed
from ..sampling.chunks import Placement
from ..support.arrays import frozen, put
from ..support.checks import Status
from ..support.compilation import compiled
from ..support.progress import tick
from .boundary import boundary_correction
from .methods import Method
from .policy import Policy
from .rule import Rule


@compiled
def learn(
    problem: Problem,
    method: Method,
    drift: Array | None,
    seed: Seed,
    placement: Placement,
    progress: bool,
) -> Policy:
    chain, dates = problem.chain(drift, fitting=True), len(problem.dates)
    regression, basis = method.regression, method.basis
    features = method.features
    if features is None:
        natural = regression.natural_features(chain.positive)
        features = natural if basis.standardized else RawPrices()
    feature_count = count_features(chain, features)
    assert method.paths is not None
    functions = basis.checked_count(feature_count, method.paths)
    width = max(chain.width(feature_count), functions // 16)
    chunks = placement.chunks(method.paths, width, unit=method.sampler.unit)
    task = Task(
        chain,
        features,
        basis,
        method.sampler,
        chunks,
        seed,
        sides=1 + method.control,
        horizon=method._horizon(dates),
        keeps_payoff=method.correct_boundary,
    )

    if dates == 1:
        row = jnp.zeros((1, feature_count + basis.payoff))
        surfaces = Surface.zeros(Frame(row, row), dates, chain.rights.modes, functions)
    else:
        surfaces = _induce(task, method, functions, progress)
    failure = "the fit met a NaN or infinity in the payoff, features, basis or paths"
    status = (
        Status.of(problem.conditions())
        | Status.of(regression.conditions())
        | Status.flagging([(failure, ~jnp.isfinite(surfaces.coefficients).all())])
    )
    method = dataclasses.replace(method, features=features)
    return frozen(
        Policy(
            method,
            chain.dates,
            status,
            chain.payoff,
            chain.rights,
            surfaces,
            _price_range(chain) if chain.size <= 2 else None,
            chain.assets,
            chain.size,
        )
    )


def _price_range(chain: Chain) -> Array:
    prices = jnp.append(scattered_prices(chain, 0.8), chain.market_today()[: chain.assets])
    return jnp.stack([prices.min(), prices.max()])


def count_features(chain: Chain, features: Features) -> int:
    prices, rest = jnp.ones((chain.assets, 1)), jnp.ones((chain.size - chain.assets, 1))
    return len(jax.eval_shape(lambda: features(jnp.zeros(()), prices, rest)))


def _induce(task: Task, method: Method, functions: int, progress: bool) -> Surface:
    dates, rights = len(task.chain.dates), task.chain.rights
    store, frame, regress = method.regression.begin(task)

    def step(carry: tuple[PyTree, Surface], date: Array) -> tuple[tuple[PyTree, Surface], None]:
        store, surfaces = carry
        target = functools.partial(method._target, Rule(surfaces, task.basis, rights))
        store, fit = regress(store, date, target)
        surfaces = put(surfaces, date, fit.surface)
        if method.correct_boundary:
            correction = boundary_correction(Rule(surfaces, task.basis, rights), date, fit)
            surfaces = dataclasses.replace(
                surfaces, correction=put(surfaces.correction, date, correction)
            )
        if progress:
            tick("fit", dates - 1, fit.surface.rank)
        return (store, surfaces), None

    # Nothing follows the last date, so its surface stays zero.
    surfaces = Surface.zeros(frame, dates, rights.modes, functions)
    (_, surfaces), _ = lax.scan(step, (store, surfaces), jnp.arange(dates - 1), reverse=True)
    return surfaces
