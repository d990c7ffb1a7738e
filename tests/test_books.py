"""Lists of contracts, and the volatilities that their quotes imply."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from reference import chains, europeans, grids, sweep

from .common import (
    DATES,
    KEY,
    MARKET,
    MODEL,
    PUT,
    compiles_nothing,
    every_jax,
    grid_put,
    unoptimised,
)
from .models import OwnModel

STRIKES = np.linspace(32.0, 41.0, 10)
PUTS = [js.Bermudan(js.Put(strike), DATES) for strike in STRIKES]


def chain_prices(cases, scales):
    return scales * [sweep.quantlib(case) for case in cases]


@every_jax
@unoptimised
def test_a_chain_keeps_its_order_and_its_size_compiles_nothing():
    model, contracts, cases, scales = chains.random_chain(24)
    book = js.price(model, contracts)
    truths = chain_prices([case._replace(volatility=0.3) for case in cases], scales)
    np.testing.assert_allclose(book.value, truths, atol=1e-3)
    assert float(book.total) == pytest.approx(truths.sum(), abs=float(book.total.stderr))
    assert book.status.ok.shape == (24,) and "total" in str(book)
    with compiles_nothing():
        longer = js.price(model, contracts * 7)
    np.testing.assert_allclose(longer.value, np.tile(book.value, 7), rtol=1e-5)


@pytest.mark.slow
@unoptimised
def test_a_book_of_unlike_contracts():
    swing, american = js.Swing(js.Put(40.0), DATES, rights=2), js.American(js.Put(40.0), 1.0)
    book = js.price(MODEL, [*PUTS[:4], swing, *PUTS[4:], american])
    puts, twice = list(map(grid_put, STRIKES)), grid_put(rights=2)
    np.testing.assert_allclose(book.value, [*puts[:4], twice, *puts[4:], 4.48667], rtol=1e-4)
    with pytest.raises(ValueError, match="one contract"):
        js.plot_exercise_probability(book)


@pytest.mark.slow
@unoptimised
def test_a_book_under_a_model_of_ones_own():
    book = js.price(OwnModel(**MARKET), PUTS)
    np.testing.assert_allclose(book.value, list(map(grid_put, STRIKES)), rtol=3e-4)


@pytest.mark.slow
def test_the_risk_of_a_book():
    def vega(strike):
        return grids.slope(lambda x: grid_put(strike, volatility=x), 0.2, 1e-3)

    vegas, found = np.array(list(map(vega, STRIKES))), js.greeks(MODEL, PUTS)
    np.testing.assert_allclose(found.vega.value, vegas, rtol=3e-3)
    slopes = jax.grad(lambda model: js.price(model, PUTS).total.value)(MODEL)
    np.testing.assert_allclose([found.total.vega.value, slopes.volatility], vegas.sum(), rtol=1e-3)


@pytest.mark.slow
def test_the_implied_volatilities_of_a_chain():
    model, contracts, cases, scales = chains.random_chain(60, seed=3)
    implied = js.implied_volatility(model, contracts, chain_prices(cases, scales))
    has_vega = scales * [chains.slope(case, "volatility", 1e-3) for case in cases] >= 2
    truths = np.array([case.volatility for case in cases])
    assert has_vega.sum() > 45
    np.testing.assert_allclose(np.asarray(implied.value)[has_vega], truths[has_vega], atol=1e-3)


@pytest.mark.slow
def test_a_bad_quote_is_nan_with_its_reason_and_spoils_no_other():
    volatilities = np.linspace(0.1, 1.0, 10)
    quotes = np.array(
        [grid_put(k, volatility=v) for k, v in zip(STRIKES, volatilities, strict=True)]
    )
    deep = js.Bermudan(js.Put(400.0), DATES)
    bad = {"out of": (PUT, 45.0), "reach": (PUT, 1.0), "NaN": (PUT, np.nan)}
    bad["does not depend"] = deep, 400 * np.exp(-0.015) - 36
    contracts, bad_quotes = zip(*bad.values(), strict=True)
    implied = js.implied_volatility(MODEL, [*PUTS, *contracts], [*quotes, *bad_quotes])
    np.testing.assert_allclose(implied.value, [*volatilities, *[np.nan] * 4], atol=1e-4)
    assert implied.status.ok.tolist() == [True] * 10 + [False] * 4
    for reason, line in zip(bad, implied.status.message.split("; "), strict=True):
        assert reason in line


@pytest.mark.slow
def test_an_implied_volatility_is_differentiable_beside_a_bad_quote():
    def first(quotes, spot):
        options = [js.Bermudan(js.Put(40.0), [1.0])] * 8
        return js.implied_volatility(js.BlackScholes(spot, 0.06, 0.5), options, quotes).value[0]

    def put(**changes):
        return europeans.black_scholes(40.0, 1.0, **MARKET | changes)

    by_quote, by_spot = jax.jit(jax.grad(first, (0, 1)))(jnp.array([put()] * 7 + [99.0]), 36.0)
    vega = grids.slope(lambda x: put(volatility=x), 0.2, 1e-4)
    delta = grids.slope(lambda x: put(spot=x), 36.0, 1e-3)
    np.testing.assert_allclose(by_quote, [1 / vega] + [0] * 7, rtol=3e-3)
    assert by_spot == pytest.approx(-delta / vega, rel=3e-3)


@pytest.mark.slow
@unoptimised
def test_calibration_without_a_key():
    quotes = [grid_put(strike, volatility=0.31, rate=0.03) for strike in STRIKES]
    found = js.calibrate(MODEL, PUTS, quotes, parameters=["volatility", "rate"])
    assert found.converged
    np.testing.assert_allclose([found.model.volatility, found.model.rate], [0.31, 0.03], atol=2e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.price(MODEL, []), "empty"),
        (lambda: js.price(MODEL, [PUT, js.Put(40.0)]), "contract 1 of the list"),
        (lambda: js.price(MODEL, [], key=KEY), "empty"),
        (lambda: js.price(MODEL, [PUT, js.Put(40.0)], key=KEY), "contract 1 of the list"),
        (lambda: js.price(MODEL, [PUT, PUT], key=KEY, policy=[]), "list of 2"),
        (lambda: js.bounds(MODEL, [PUT, PUT], key=KEY, policy=[]), "list of 2"),
        (lambda: js.fit(MODEL, [PUT, 4.0]), "contract 1 of the list"),
        (lambda: js.implied_volatility(MODEL, [PUT, PUT], [4.0]), "each of the 2 contracts"),
    ],
)
def test_bad_lists_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


VOLATILITIES = np.linspace(0.45, 0.15, len(PUTS))


@pytest.mark.parametrize("count", [2, len(PUTS)], ids=["in turn", "side by side"])
def test_each_contract_is_priced_at_its_own_volatility(count):
    book = js.price(MODEL, PUTS[:count], volatility=VOLATILITIES[:count])
    truths = [grid_put(STRIKES[n], volatility=VOLATILITIES[n]) for n in range(count)]
    np.testing.assert_allclose(book.value, truths, atol=2e-4)
    alone = js.price(MODEL, PUTS[1], volatility=VOLATILITIES[1])
    assert float(alone) == pytest.approx(truths[1], abs=2e-4)
    held = [x.continuation_value(0, 36.0) for x in (book.policies[1:][0], alone.policy)]
    assert held[0] == held[1]


@pytest.mark.slow
@pytest.mark.parametrize("key", [None, KEY], ids=["lattice", "Monte Carlo"])
def test_greeks_take_a_volatility_for_each_contract_and_pass_over_a_missing_one(key):
    found = js.greeks(MODEL, PUTS[:3], key=key, volatility=[0.3, np.nan, 0.15])
    for place, volatility in ((0, 0.3), (2, 0.15)):
        up, down = (grid_put(STRIKES[place], volatility=volatility + h) for h in (1e-3, -1e-3))
        assert found.vega.value[place] == pytest.approx((up - down) / 2e-3, rel=5e-3)
    assert list(found.status.ok) == [True, False, True] and "is NaN" in found.status.message
    assert np.isnan([found.gamma.value[1], found.total.delta.value]).all()
    assert not found.total.status.ok and found.policies is None


@pytest.mark.slow
def test_a_gradient_reaches_each_volatility_past_a_missing_one():
    def first(volatilities, model):
        return js.price(model, PUTS[:2], volatility=volatilities).value[0]

    vegas, slopes = jax.jit(jax.grad(first, (0, 1)))(jnp.array([0.3, np.nan]), MODEL)
    up, down = (grid_put(STRIKES[0], volatility=0.3 + h) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(vegas, [(up - down) / 2e-3, 0], rtol=1e-3)
    assert slopes.volatility == 0 and slopes.spot < 0
    gapped = jax.grad(lambda x: js.price(x, PUTS[:2], volatility=[0.3, np.nan]).total.value)(MODEL)
    assert np.isnan(gapped.spot)


@pytest.mark.slow
def test_a_payoff_that_keeps_the_old_volatility_is_warned_of():
    option = js.Bermudan(lambda t, x: 40 + MODEL.volatility - x[0], DATES)
    with pytest.warns(js.AccuracyWarning, match="volatility= does not reach it"):
        js.price(MODEL, option, volatility=0.3)


@pytest.mark.parametrize(
    ("model", "contract", "volatility", "cause"),
    [
        (MODEL, PUTS, [0.2, 0.3], "one for each of the 10 contracts"),
        (MODEL, PUT, [0.2], "must be one number"),
        (MODEL, PUTS[:2], [0.2, -0.1], "volatility must be finite and 0 or more"),
        (MODEL, PUT, np.nan, "volatility must be finite"),
        (js.BlackScholes(36, 0, js.Curve([1], [0.2])), PUT, 0.2, "one number as its volatility"),
    ],
)
def test_bad_volatilities_are_refused(model, contract, volatility, cause):
    with pytest.raises(ValueError, match=cause):
        js.price(model, contract, volatility=volatility)
