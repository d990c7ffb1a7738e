"""The backward induction, as one scan over dates."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..chain.chain import Chain
from ..chain.problem import Problem
from ..regression.features import Features, Prices
from ..regression.regression import Task
from ..regression.surface import Surface
from ..sampling.bits import seed_for
from ..sampling.chunks import Placement
from ..support.arrays import frozen
from ..support.checks import Status
from ..support.compilation import compiled
from ..support.progress import tick
from .methods import Method
from .policy import Policy
from .rule import Rule

MAX_STORED_BYTES = 8 * 2**30
_FITTING_DRAWS = 0


@compiled
def learn(
    problem: Problem,
    method: Method,
    drift: Array | None,
    key: Array,
    placement: Placement,
    progress: bool,
) -> Policy:
    chain, dates = problem.chain(drift, fitting=True), len(problem.contract.schedule)
    regression, basis = method.regression, method.basis
    features = method.features
    if features is None:
        features = regression.natural_features(chain.positive) if basis.standardized else Prices()
    feature_count = count_features(chain, features)
    assert method.paths is not None
    functions = basis.checked_count(feature_count, method.paths)
    width = max(chain.width(feature_count), functions // 16)
    chunks = placement.chunks(method.paths, width, unit=method.sampler.unit)
    seed, horizon = seed_for(key, _FITTING_DRAWS), method._horizon(dates)
    task = Task(chain, features, basis, method.sampler, chunks, seed, 1 + method.control, horizon)

    if dates == 1:
        surfaces = Surface.zero(feature_count + basis.payoff, chain.rights.modes, functions)
    else:
        surfaces = _induce(task, method, progress)
    failure = "the fit met a NaN or infinity in the payoff, the features or the paths"
    status = (
        Status.of(problem.conditions())
        | Status.of(regression.conditions())
        | Status.flagging([(failure, ~jnp.isfinite(surfaces.coefficients).all())])
    )
    method = dataclasses.replace(method, features=features)
    return frozen(
        Policy(method, chain.dates, status, chain.payoff, chain.rights, surfaces, chain.assets, chain.size)
    )


def count_features(chain: Chain, features: Features) -> int:
    prices, rest = jnp.ones((chain.assets, 1)), jnp.ones((chain.size - chain.assets, 1))
    return len(jax.eval_shape(lambda: features(jnp.zeros(()), prices, rest)))


def _induce(task: Task, method: Method, progress: bool) -> Surface:
    regression, dates = method.regression, len(task.chain.dates)
    store = regression.prepare(task)
    _check_size(store, task)

    def step(carry: tuple[PyTree, Surface], date: Array) -> tuple[tuple[PyTree, Surface], None]:
        store, surfaces = carry
        target = functools.partial(method._target, Rule(surfaces, task.basis, task.chain.rights))
        store, surface = regression.regress(task, store, date, target)
        if progress:
            tick("fit", dates - 1, surface.rank)
        return (store, jax.tree.map(lambda whole, x: whole.at[date].set(x), surfaces, surface)), None

    # Nothing follows the last date, so its surface stays zero.
    _, one = jax.eval_shape(lambda store: regression.regress(task, store, 0, lambda _, __, later: later), store)
    surfaces = jax.tree.map(lambda x: jnp.zeros((dates, *x.shape), x.dtype), one)
    (_, surfaces), _ = lax.scan(step, (store, surfaces), jnp.arange(dates - 1), reverse=True)
    return surfaces


def _check_size(store: PyTree, task: Task) -> None:
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(store))
    if size > MAX_STORED_BYTES * task.chunks.devices:
        raise ValueError(
            f"paths={task.chunks.paths} on {len(task.chain.dates)} dates would store "
            f"{size / 2**30:.1f} GiB, past the limit of {MAX_STORED_BYTES // 2**30} GiB a device. "
            "Use fewer paths, dates or features, or spread them with mesh=."
        )
