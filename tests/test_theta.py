"""Theta is the change as time passes, while prices and each curve's value for a date stay."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxstop as js
from reference import europeans, grids

from .common import KEY, PLAIN, assert_matches, unoptimised

pytestmark = unoptimised

ON_FEW = {"method": PLAIN, "sampler": js.Sobol(), "paths": 2**14, "key": KEY}


def test_a_call_on_a_forward_curve():
    def call(left):
        deviation = 0.8 * np.sqrt(-np.expm1(-2 * left) / 2)
        return np.exp(-0.03 * left) * 20 * (2 * norm.cdf(deviation / 2) - 1)

    model, option = js.ClewlowStrickland(20, 0.03, 0.8, 1.0), js.Bermudan(js.Call(20), [1.0])
    assert_matches(js.greeks(model, option, **ON_FEW).theta, -grids.slope(call, 1.0, 1e-4))


@pytest.mark.slow
def test_a_zero_coupon_bond_earns_the_short_rate():
    model = js.HullWhite(js.Curve([1, 2], [0.02, 0.03]), [0.01, 0.5], [0.005, 0.01], -0.5)
    found = js.greeks(model, js.CallableNote([30.0], 0, 100, 100), **ON_FEW)
    assert_matches(found.theta, 0.02 * 100 * np.exp(-0.02 - 29 * 0.03), 1e-3)


class Monthly(js.Model):
    spot: float = 100.0
    rate: float = 0.03

    max_step = 1 / 12

    def step(self, start, end, state, normals):
        return state * jnp.exp(0.01 * (end - start) + 0.2 * jnp.sqrt(end - start) * normals)


@pytest.mark.slow
def test_observations_that_fall_on_the_sub_steps():
    last = js.Accumulator(lambda t, x, seen: jnp.maximum(100 - seen, 0), lambda t, x, seen: x[0], 0)
    note = js.CallableNote([1.0], 0, last, 0, observations=np.arange(1, 13) / 12)
    truth = -grids.slope(lambda left: europeans.black_scholes(100, left, 100, 0.03, 0.2), 1.0, 1e-4)
    found = js.greeks(Monthly(), note, **ON_FEW | {"paths": 2**16})
    assert_matches(found.theta, truth, most_error=0.03)
