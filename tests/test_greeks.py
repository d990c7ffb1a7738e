import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from reference import americans, cases, grids

from .common import DATES, KEY, MARKET, MODEL, PLAIN, PUT, assert_matches, grid_put, unoptimised


@pytest.mark.slow
def test_greeks_of_the_put_with_fifty_dates():
    row = cases.named("put, 50 dates")
    found = js.greeks(*cases.problem(row), key=KEY)
    for name, tolerance in {"delta": 0.005, "gamma": 0.03, "vega": 0.005, "rho": 0.006}.items():
        assert getattr(found, name).value.shape == ()
        assert_matches(getattr(found, name), row[name], tolerance, errors=0)
    dates = np.arange(1, 51) / 50
    theta = grids.slope(lambda t: grid_put(dates=dates - t), 0, 2e-3)
    assert_matches(found.theta, theta, most_error=0.02)
    assert found.sensitivities.volatility.value == found.vega.value


@pytest.mark.slow
def test_greeks_of_the_max_call():
    row = cases.named("max-call, 2 assets")
    found = js.greeks(*cases.problem(row), key=KEY)
    own, cross = row["gamma"], row["cross_gamma"]
    assert_matches(found.delta, row["delta"])
    assert_matches(found.gamma, np.array([[own, cross], [cross, own]]))

    def truth(**changes):
        market = {"spot": [100, 100], "rate": 0.05, "volatility": 0.2, "dividend_yield": 0.1}
        return grids.bermudan(
            lambda a, b: np.maximum(a, b) - 100, np.arange(1, 10) / 3, **market | changes
        )

    slopes = found.sensitivities
    assert_matches(slopes.correlation, grids.slope(lambda x: truth(correlation=x), 0, 0.05), 0.005)
    assert_matches(
        slopes.dividend_yield, grids.slope(lambda x: truth(dividend_yield=x), 0.1, 2e-3), 0.005
    )


@pytest.mark.slow
def test_greeks_of_an_american_call_with_a_dividend():
    def market(spot=100.0, volatility=0.2, days=200):
        dividends = js.CashDividends([days / 365], [5.0])
        return js.BlackScholes(spot, 0.08, volatility, cash_dividends=dividends)

    def truth(days_left=365, **changes):
        return americans.quantlib(1, 95.0, market(**changes), days_left)

    option = js.American(js.Call(95.0), 1.0, steps=16)
    found = js.greeks(market(), option, key=KEY)
    assert_matches(found.delta, grids.slope(lambda x: truth(spot=x), 100.0, 1.0), 0.002)
    assert_matches(found.vega, grids.slope(lambda x: truth(volatility=x), 0.2, 0.01), 0.01)
    assert_matches(
        found.theta, 365 * grids.slope(lambda d: truth(365 - d, days=200 - d), 0, 5), 0.01
    )
    assert found.theta.stderr < 0.005 * abs(found.theta.value)


def test_gradient_to_the_model_and_the_contract():
    slopes, terms = jax.grad(lambda pair: js.price(*pair, key=KEY).value)((MODEL, PUT))
    for name, at in (MARKET | {"dividend_yield": 0.0}).items():
        truth = grids.slope(
            lambda x, name=name: grid_put(**{name: x}), at, 0.05 if at > 1 else 1e-3
        )
        assert getattr(slopes, name) == pytest.approx(truth, rel=0.005)
    assert terms.payoff.strike == pytest.approx(grids.slope(grid_put, 40, 0.05), rel=0.005)


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_gradients_scale_with_spot_and_strike(scale):
    def slopes(scale):
        problem = js.BlackScholes(36 * scale, 0.06, 0.2), js.Bermudan(js.Put(40 * scale), DATES)
        model, option = jax.grad(lambda pair: js.price(*pair, key=KEY).value)(problem)
        return [model.spot, option.payoff.strike, model.volatility / scale, model.rate / scale]

    np.testing.assert_allclose(slopes(scale), slopes(1.0), rtol=1e-3)


@pytest.mark.slow
def test_the_boundary_term_is_there_even_for_a_poor_policy():
    """The truth is the fixed policy's own slope. Forward and reverse mode must agree too."""
    method = dataclasses.replace(PLAIN, basis=js.Hermite(degree=0))
    policy = js.fit(MODEL, PUT, method=method, key=KEY)

    def value(spot):
        return js.price(js.BlackScholes(spot, 0.06, 0.2), PUT, policy=policy, key=KEY).value

    spots = jnp.array([36.0, 40.0])
    reverse = jax.jit(jax.vmap(jax.grad(value)))(spots)
    np.testing.assert_allclose(
        reverse, [grids.slope(value, spot, 0.25) for spot in spots], rtol=0.02
    )
    assert jax.jacfwd(value)(36.0) == pytest.approx(float(reverse[0]), rel=1e-3)


def european(spot=36.0, payoff=PUT.payoff):
    option = js.Bermudan(payoff, [1.0])
    return js.price(js.BlackScholes(spot, 0.06, 0.2), option, method=PLAIN, key=KEY).value


@pytest.mark.parametrize(
    "second",
    [
        jax.hessian,
        lambda f: jax.grad(jax.grad(f)),
        lambda f: jax.grad(jax.jit(jax.grad(f))),
        lambda f: jax.jacfwd(jax.jacfwd(f)),
    ],
)
def test_second_derivatives_point_to_greeks(second):
    with pytest.raises(NotImplementedError, match="greeks"):
        jax.eval_shape(second(european), 36.0)


def test_greeks_cannot_be_differentiated_in_silence():
    def delta(model):
        return js.greeks(model, PUT, method=PLAIN, key=KEY).delta.value

    with pytest.raises(NotImplementedError):
        jax.eval_shape(eqx.filter_grad(delta), MODEL)


@pytest.mark.slow
def test_a_number_that_a_payoff_closes_over_has_its_derivative():
    slope = jax.grad(lambda strike: european(payoff=lambda t, x: strike - x[0]))(40.0)
    assert slope == pytest.approx(grids.slope(lambda k: grid_put(k, [1.0]), 40, 0.1), rel=0.005)


def cut_off(t, x):
    return 1.0 * (x[0] / 33).astype(int)


@unoptimised
def test_a_jump_that_cannot_be_counted_is_refused():
    with pytest.raises(NotImplementedError, match="ramp"):
        jax.grad(european)(36.0, cut_off)
    with pytest.raises(NotImplementedError, match="ramp"):
        js.greeks(MODEL, js.Bermudan(cut_off, [1.0]), key=KEY)
    assert np.isnan(jax.jit(jax.grad(european), static_argnums=1)(36.0, cut_off))
    with pytest.raises(NotImplementedError, match="ramp"):
        jax.grad(lambda strike: european(payoff=lambda t, x: x[0] % strike))(33.0)


@pytest.mark.slow
def test_a_ramp_gives_the_delta_of_a_digital():
    option = js.Bermudan(lambda t, x: jnp.clip((33 - x[0]) / 0.2 + 0.5, 0, 1), DATES)
    delta = jax.grad(lambda model: js.price(model, option, key=KEY).value)(MODEL).spot

    def truth(spot):
        return grids.bermudan(lambda x: 1.0 * (x < 33), DATES, spot, 0.06, 0.2)

    assert delta == pytest.approx(grids.slope(truth, 36.0, 0.3), rel=0.03)


@pytest.mark.slow
def test_gamma_at_thirty_years_is_not_smoothed_over_the_boundary():
    """The value is from QuantLib 1.44."""
    option = js.American(js.Put(100.0), 30.0)
    found = js.greeks(js.BlackScholes(100.0, 0.08, 0.15), option, paths=2**17, key=KEY)
    assert_matches(found.gamma, 0.027915, 0.01, errors=3, most_error=0.02)


@pytest.mark.slow
def test_vega_near_the_boundary():
    """The value is from QuantLib 1.44."""
    option = js.American(js.Put(104.0), 0.25)
    found = js.greeks(js.BlackScholes(100.0, 0.05, 0.1), option, paths=2**17, key=KEY)
    assert_matches(found.vega, 10.438, 0.01, errors=0)


@pytest.mark.slow
@unoptimised
def test_greeks_do_not_depend_on_the_chunk_size():
    option = js.Bermudan(js.KnockOut(js.Put(40.0), lower=30.0), [0.5, 1.0])
    options = {"policy": js.fit(MODEL, option, method=PLAIN, key=KEY), "paths": 2**13, "key": KEY}
    small, large = (js.greeks(MODEL, option, chunk_size=size, **options) for size in (64, 256))
    for name in ("delta", "gamma", "vega", "rho", "theta"):
        np.testing.assert_allclose(getattr(small, name).value, getattr(large, name).value, 1e-4)
