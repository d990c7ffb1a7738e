"""Heston's calls and puts without a key, its cash dividends, and quotes in volatility."""

import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxstop as js
from reference import europeans
from reference.smiles import black

from .common import KEY, assert_matches, unoptimised

slow = pytest.mark.slow
MARKET = {
    "spot": 100.0,
    "rate": 0.03,
    "variance": 0.05,
    "mean_reversion": 1.2,
    "long_variance": 0.07,
    "vol_of_variance": 0.8,
    "correlation": -0.7,
}
MODEL = js.Heston(**MARKET)
TERMS = [(strike, days / 365) for strike in (60, 90, 100, 115, 160) for days in (7, 365, 3650)]
PUTS = [js.European(js.Put(strike), time) for strike, time in TERMS]


@pytest.mark.parametrize("seed", range(8))
def test_puts_are_worth_what_quantlib_finds(seed):
    lows, highs = [-0.02, 0.005, 0.1, 0.01, 0.05, -0.95], [0.08, 0.4, 6, 0.3, 1.5, 0.7]
    values = [100, *np.random.RandomState(seed).uniform(lows, highs)]
    market = dict(zip(MARKET, values, strict=True))
    found = js.price(js.Heston(**market), PUTS)
    truths = [europeans.heston(*terms, **market) for terms in TERMS]
    np.testing.assert_allclose(found.value, truths, 2e-6, 5e-5)
    assert found.stderr.max() < 2e-3 and found.total.value == pytest.approx(sum(truths), 1e-5)


def test_limits_have_their_values():
    still = dataclasses.replace(MODEL, mean_reversion=0, vol_of_variance=0)
    contracts = [js.European(js.Put(110), 0), js.Bermudan(js.Call(0), [2]), *PUTS[3:]]
    contracts.insert(0, js.seasoned(PUTS[0], 0.5))
    truths = [0, 10, 100, *(europeans.black_scholes(*x, 100, 0.03, 0.05**0.5) for x in TERMS[3:])]
    np.testing.assert_allclose(js.price(still, contracts).value, truths, 2e-6, 5e-5)


@slow
def test_the_greeks_are_the_differences_of_quantlibs_prices():
    def price(time=1.0, **changes):
        return europeans.heston(105, time, **MARKET | changes)

    def slope(name, step):
        return (
            (price(**{name: MARKET[name] + step}) - price(**{name: MARKET[name] - step})) / 2 / step
        )

    found = js.greeks(MODEL, js.European(js.Put(105), 1))
    truths = {
        "delta": slope("spot", 0.1),
        "gamma": (price(spot=100.5) - 2 * price() + price(spot=99.5)) / 0.25,
        "vega": slope("variance", 1e-4) * 2 * 0.05**0.5,
        "rho": slope("rate", 1e-4),
        "theta": (price(364 / 365) - price(366 / 365)) * 365 / 2,
    }
    for name, truth in truths.items():
        assert_matches(getattr(found, name), truth, 5e-4)
    assert_matches(found.sensitivities.correlation, slope("correlation", 1e-3), 5e-4)
    still = dataclasses.replace(MODEL, mean_reversion=0, vol_of_variance=0)
    assert np.isfinite(jax.tree.leaves(js.greeks(still, PUTS[7]).sensitivities)).all()


@slow
def test_cash_dividends_need_monte_carlo_and_match_finite_differences():
    model = dataclasses.replace(MODEL, cash_dividends=js.CashDividends([146 / 365], [6]))
    today, put = ql.Settings.instance().evaluationDate, js.European(js.Put(100), 1)
    curves = europeans.flat_curve(0.03), europeans.flat_curve(0.0)
    process = ql.HestonProcess(*curves, ql.makeQuoteHandle(100.0), *list(MARKET.values())[2:])
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(today + 365)
    )
    dividends = ql.DividendVector([today + 146], [6.0])
    option.setPricingEngine(
        ql.FdHestonVanillaEngine(ql.HestonModel(process), dividends, 100, 200, 80)
    )
    assert_matches(js.price(model, put, key=KEY, paths=2**17), option.NPV(), 2e-3)
    assert js.price(model, PUTS[6]).value == js.price(MODEL, PUTS[6]).value
    with pytest.raises(ValueError, match="cash dividend before maturity"):
        js.price(model, put)


@slow
def test_heston_is_fitted_to_black_volatilities():
    terms = [(strike, time) for strike in (80, 95, 105, 120) for time in (0.2, 1.0, 3.0)]
    quotes = [
        ql.blackFormulaImpliedStdDev(
            ql.Option.Put,
            strike,
            100 * np.exp(0.03 * time),
            europeans.heston(strike, time, **MARKET),
            np.exp(-0.03 * time),
        )
        / time**0.5
        for strike, time in terms
    ]
    start, names = js.Heston(100, 0.03, 0.04, 2, 0.04, 0.4, -0.3), list(MARKET)[2:]
    puts = [js.European(js.Put(strike), time) for strike, time in terms]
    found = js.calibrate(start, puts, quotes, parameters=names, quoted_as="black")
    assert found.converged and abs(found.residuals.value).max() < 1e-4
    np.testing.assert_allclose(
        [getattr(found.model, x) for x in names], list(MARKET.values())[2:], 0.01
    )


@slow
@unoptimised
@pytest.mark.parametrize("quoted_as", ["normal", "black"])
def test_a_swaption_is_fitted_to_its_volatility(quoted_as):
    bonds = np.exp(-0.03 * np.arange(2, 6))
    annuity, quote = bonds[1:].sum(), {"normal": 0.009, "black": 0.3}[quoted_as]
    forward = (np.exp(0.004) * bonds[:-1] - bonds[1:]).sum() / annuity
    formula = ql.bachelierBlackFormula if quoted_as == "normal" else ql.blackFormula
    truth = 100 * formula(ql.Option.Put, 0.032, forward, quote * 2**0.5, annuity)
    receiver = js.BermudanSwaption(0.032, [2], 5, False, 100, periods=range(2, 6))
    model = js.HullWhite(0.03, 0.05, 0.02, projection=0.034)
    found = js.calibrate(model, receiver, quote, quoted_as=quoted_as)
    assert_matches(js.price(found.model, receiver), truth, 3e-4)


@slow
@unoptimised
def test_a_parameter_of_an_inner_model_is_fitted():
    model, call = (
        js.Defaultable(js.BlackScholes(100, 0.01, 0.2), 0.02),
        js.European(js.Call(100), 1),
    )
    quote = black(100 * np.exp(0.03), 100, 0.3, 1, 0.03)[0] + 100 * -np.expm1(-0.03)
    found = js.calibrate(model, call, quote, parameters="model.volatility")
    assert found.model.model.volatility == pytest.approx(0.3, 1e-3)


@unoptimised
def test_one_maturity_that_is_a_calendar_year_is_named_in_a_book():
    with pytest.warns(js.AccuracyWarning, match="calendar years"):
        found = js.price(MODEL, [PUTS[7], js.European(js.Put(100), 2028)])
    assert found.status.doubtful.tolist() == [False, True]


def test_only_a_european_can_be_quoted_as_a_volatility():
    with pytest.raises(ValueError, match="Contract 1 cannot be quoted"):
        contracts = [PUTS[0], js.American(js.Put(100), 1)]
        js.calibrate(MODEL, contracts, [0.2, 0.2], parameters="variance", quoted_as="black")
    with pytest.raises(ValueError, match="quoted_as must be one of"):
        js.calibrate(MODEL, PUTS[0], 0.2, parameters="variance", quoted_as="vol")
