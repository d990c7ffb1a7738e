"""A case of each model with its closed form, and paths under any model."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop.backend.chunks import Chunks
from jaxstop.core import trajectory
from jaxstop.problem import Problem
from jaxstop.samplers.draws import Draws
from jaxstop.support.settings import with_usual_promotion
from reference import europeans


class OwnModel(js.Model):
    spot: float
    rate: float
    volatility: float
    positive: ClassVar[bool] = True

    def step(self, start, end, state, normals):
        deviation = self.volatility * jnp.sqrt(end - start)
        return state * jnp.exp(self.rate * (end - start) - deviation**2 / 2 + deviation * normals)


class Case(NamedTuple):
    kind: type
    oracle: object
    parameters: dict


EQUITY = {"spot": 100.0, "rate": 0.04}
HESTON = {
    "variance": 0.0348,
    "mean_reversion": 1.15,
    "long_variance": 0.0348,
    "vol_of_variance": 0.39,
    "correlation": -0.64,
}
JUMPS = {"jump_intensity": 0.6, "jump_mean": -0.2, "jump_std": 0.25}
TWO_VOLATILITIES = js.Curve([0.4, 2.0], [[0.1, 0.5], [0.4, 0.1]])
CASES = [
    Case(
        js.BlackScholes,
        europeans.black_scholes,
        EQUITY | {"volatility": 0.3, "dividend_yield": 0.02},
    ),
    Case(js.Bachelier, europeans.bachelier, EQUITY | {"volatility": 25.0, "dividend_yield": 0.01}),
    Case(js.Heston, europeans.heston, EQUITY | HESTON),
    Case(js.Merton, europeans.merton, EQUITY | {"volatility": 0.15} | JUMPS),
    Case(
        js.MeanReverting,
        europeans.mean_reverting,
        EQUITY | {"volatility": 0.5, "mean_reversion": 1.5, "long_price": 90.0},
    ),
    Case(
        js.HullWhite,
        europeans.hull_white,
        {"rate": 0.05, "mean_reversion": 0.1, "volatility": 0.02},
    ),
    Case(OwnModel, europeans.black_scholes, EQUITY | {"volatility": 0.3}),
]
each_model = pytest.mark.parametrize("case", CASES, ids=lambda case: case.kind.__name__)


@with_usual_promotion
def simulate(model, dates, paths=2**18):
    """Prices (dates, assets, paths) and discount factors from today (dates, paths)."""
    process = Problem.of(model, js.Bermudan(lambda t, x: x[0], dates)).valuation
    draws, steps = Draws(js.Independent(), jnp.ones(2, jnp.uint32)), process.schedule.length

    @jax.jit
    def run():
        noise = process.market.noise(draws, Chunks(paths, paths).batch(0), 0, steps)
        start, options = process.start(paths), {"after": -1, "steps": steps, "antithetic": False}
        seen = trajectory.simulate(process, lambda t, prices, rest: prices, start, noise, **options)
        discounts = seen.discount.reshape(steps, -1) * jnp.ones(paths)
        return seen.features[: len(dates), :, 0], discounts[: len(dates)]

    prices, discounts = run()
    return np.asarray(prices, float), np.asarray(discounts, float).cumprod(0)


def mean(samples):
    return js.Estimate(
        jnp.asarray(samples.mean(-1)), jnp.asarray(samples.std(-1) / samples.shape[-1] ** 0.5)
    )
