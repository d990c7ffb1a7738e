"""The lattice's parts on plain arrays, and the rounding that its error must cover."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxstop as js
from jaxstop.lattice.convolution import Kernel
from jaxstop.lattice.kinks import _missed
from jaxstop.lattice.lattice import Lattice
from reference import barriers

from .common import internal, unoptimised

pytestmark = [unoptimised, internal]

LATTICE = Lattice(jnp.zeros(()), jnp.zeros(()), jnp.asarray(0.1), None, 64, False)
PRICES = 0.1 * LATTICE.nodes


@pytest.mark.parametrize("variance", [0.0, 0.3, 2.0, 12.0])
def test_a_blur_is_the_mean_after_a_normal_step_however_narrow(variance):
    @jax.jit
    def step(values, variance):
        return Kernel.of(LATTICE, jnp.asarray(0.4), variance, None, 9).convolve(values, LATTICE)

    found = step(np.cos(PRICES)[None], variance)[0]
    truth = np.cos(PRICES + 0.04) * np.exp(-0.01 * variance / 2)
    np.testing.assert_allclose(found[22:-22], truth[22:-22], atol=1e-5)


def test_values_are_read_between_the_nodes_and_are_linear_beyond_them():
    read = jax.jit(lambda values, prices: LATTICE.read(values, LATTICE.cells_of(prices), prices))
    prices = np.array([-1.234, 0.05, 2.71, -9.0, 40.0], np.float32)
    waves, lines = read(np.stack([np.sin(PRICES), 2 * PRICES]), prices)
    np.testing.assert_allclose(waves[:3], np.sin(prices[:3]), atol=1e-6)
    np.testing.assert_allclose(lines, 2 * prices, rtol=1e-4)


def test_the_correction_at_a_kink_gains_two_digits():
    strikes = np.linspace(0.3, 0.4, 7, dtype=np.float32)
    margins, chances = PRICES - strikes[:, None], 0.1 * norm.pdf(PRICES, scale=0.5)
    truth = 0.5 * norm.pdf(2 * strikes) - strikes * norm.sf(2 * strikes)
    plain = np.maximum(margins, 0) @ chances
    corrected = plain + jax.jit(_missed)(margins) @ chances
    assert abs(corrected - truth).max() < abs(plain - truth).max() / 100


@pytest.mark.slow
def test_the_error_covers_the_rounding_of_what_cancels():
    near = js.Bermudan(js.KnockOut(js.Call(68_000), lower=69_985, continuous=True), [1.0])
    par = js.Swap(np.expm1(0.05), range(31), notional=1e9)
    for result, truth, most_error in [
        (
            js.price(js.BlackScholes(7e4, 0.03, 0.06), near),
            barriers.european(1, 68_000, 7e4, 0.03, 0.06, lower=69_985),
            0.2,
        ),
        (js.price(js.HullWhite(0.05, 0.03, 0.01), par), 0, 500),
    ]:
        assert abs(result.value - truth) <= 2 * result.stderr < 2 * most_error


@pytest.mark.slow
@pytest.mark.parametrize("quiet_until", [0.1, 0.6])
def test_gamma_follows_a_price_that_stays_certain_past_some_dates(quiet_until):
    model = js.BlackScholes(100.0, 0.05, js.Curve([quiet_until, 1.0], [0.0, 0.3]))
    found = js.greeks(model, js.Bermudan(js.Call(102.0), [0.25, 0.5, 0.75, 1.0]))
    deviation = 0.3 * np.sqrt(1 - quiet_until)
    above = (np.log(100 / 102) + 0.05) / deviation + deviation / 2
    assert float(found.gamma) == pytest.approx(norm.pdf(above) / (100 * deviation), rel=2e-4)


@pytest.mark.slow
def test_the_greeks_come_with_the_policy_that_a_fit_gives():
    model, option = js.BlackScholes(36.0, 0.06, 0.2), js.American(js.Put(40.0), 1.0)
    ours, fitted = js.greeks(model, option).policy, js.fit(model, option)
    np.testing.assert_array_equal(ours.dates, fitted.dates)
    prices = np.linspace(28.0, 50.0, 5)
    held = [policy.continuation_value(40, prices) for policy in (ours, fitted)]
    np.testing.assert_allclose(*held, rtol=1e-5)


@pytest.mark.slow
def test_gamma_has_its_derivative_in_the_volatility():
    def gamma(volatility):
        call = js.Bermudan(js.Call(102.0), [0.5, 1.0])
        return js.greeks(js.BlackScholes(100.0, 0.05, volatility), call).gamma.value

    above = (np.log(100 / 102) + 0.05) / 0.3 + 0.15
    zomma = norm.pdf(above) / 30 * (above * (above - 0.3) - 1) / 0.3
    assert jax.jacfwd(gamma)(0.3) == pytest.approx(zomma, rel=2e-3)
    assert jax.grad(gamma)(0.3) == pytest.approx(zomma, rel=2e-3)
