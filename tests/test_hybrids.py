"""Several currencies and their assets in one model."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from reference import europeans, hybrids, random_rates

from .common import KEY, assert_matches, compiles_nothing, unoptimised
from .models import OwnModel, mean

slow = pytest.mark.slow
MARKET = hybrids.TwoCurrencies()
PATHS = 2**14
QUANTO = hybrids.contract("quanto call", 110, 5)
PUT = js.European(js.Put(100), 1)


def at_fixed_rates(**replaced):
    parts = {
        "EUR": 0.02,
        "USD": 0.04,
        "USDEUR": js.BlackScholes(0.9, "EUR", 0.11, "USD"),
        "SPX": js.BlackScholes(100, "USD", 0.22, 0.015),
    }
    return js.Hybrid(parts | replaced, {("USDEUR", "SPX"): -0.4})


def black_scholes_put(**changes):
    terms = {"spot": 100, "rate": 0.04, "volatility": 0.22, "dividend_yield": 0.015}
    return europeans.black_scholes(strike=100, time=1, **terms | changes)


def test_the_closed_form_gives_the_values_of_another_derivation():
    found = [value for _, _, value in hybrids.trades().values()]
    np.testing.assert_allclose(found[:3], [0.05506333, 17.87414, 25.50895], 1e-6)


@pytest.mark.parametrize(
    "trade", [pytest.param(x, marks=() if x == "quanto call" else slow) for x in hybrids.EUROPEANS]
)
def test_europeans_match_their_closed_forms_in_random_markets(trade):
    random = np.random.default_rng(0)
    for _ in range(4):
        market, maturity = hybrids.TwoCurrencies.at_random(random), random.uniform(0.2, 12)
        spots = {"currency call": market.fx, "composite call": market.fx * market.stock}
        terms = trade, spots.get(trade, market.stock) * random.uniform(0.7, 1.3), maturity
        found = js.price(market.model(), hybrids.contract(*terms), key=KEY, paths=2**16)
        assert_matches(found, market.european(*terms), 1e-5)


@unoptimised
def test_a_contract_on_one_part_takes_the_lattice():
    model, swaption, value = hybrids.trades()["foreign swaption"]
    assert_matches(js.price(model, swaption), value, 2e-5)
    assert_matches(js.price(at_fixed_rates(), js.on("SPX", PUT)), 0.9 * black_scholes_put(), 1e-5)
    quanto = js.TermSheet(js.Pay(1, lambda s: jnp.maximum(100 - s["SPX"], 0)))
    truth = np.exp(0.02) * black_scholes_put(dividend_yield=0.015 - 0.4 * 0.11 * 0.22)
    assert_matches(js.price(at_fixed_rates(), quanto), truth, 1e-4)


@slow
def test_a_bermudan_under_random_rates_matches_a_grid():
    model, put, value = hybrids.trades()["Bermudan put under random rates"]
    terms = (100, 0.2, 0.02), (0.04, 0.05, 0.015), 0.4, 105, 10
    # Black's formula on the forward price, whose variance includes that of the bond.
    assert random_rates.bermudan_put(*terms, is_european=True) == pytest.approx(16.79502, 1e-5)
    assert random_rates.bermudan_put(*terms) == pytest.approx(value, 1e-6)
    assert_matches(js.price(model, put, key=KEY), value, most_error=1e-3)


def test_parts_that_a_contract_does_not_read_change_nothing():
    more = {f"stock {n}": js.Heston(50, "USD", 0.04, 1, 0.04, 0.3, -0.5) for n in range(9)}
    alone = js.price(MARKET.model(), QUANTO, key=KEY, paths=2**16)
    wider = MARKET.model(GBP=js.HullWhite(0.03, 0.1, 0.01), **more)
    wider = dataclasses.replace(wider, correlation=wider.correlation | {("SPX", "stock 0"): 0.3})
    with compiles_nothing():
        found = js.price(wider, QUANTO, key=KEY, paths=2**16)
    assert found.value == alone.value
    assert found.policy.parts == ("SPX", "EUR", "USD")


@pytest.mark.parametrize(
    ("kind", "horizon"),
    [
        pytest.param(kind, years, marks=slow if number else ())
        for number, (kind, years) in enumerate(
            zip(hybrids.OTHER_PARTS, [30, 30, 4, 4, 4], strict=True)
        )
    ],
)
def test_every_discounted_tradable_is_a_martingale(kind, horizon):
    """`benchmarks.hybrids` takes those that need many steps out to 30 years too."""
    for shares in hybrids.tradables(kind, horizon * np.array([0.5, 1]), KEY, 2**16).values():
        assert_matches(mean(shares.T), 1)


@pytest.mark.parametrize(
    "model",
    [js.MeanReverting(20, "EUR", 0.5, 3, 20), js.ClewlowStrickland(20, "EUR", [0.5, 0], [3, 0])],
    ids=lambda model: type(model).__name__,
)
def test_a_long_step_correlates_the_drivers_and_not_the_normals(model):
    parts = {"EUR": 0.02, "gas": model, "stock": js.BlackScholes(100, "EUR", 0.2)}
    paths = js.simulate(js.Hybrid(parts, {("gas", "stock"): 0.9}), [4], key=KEY, paths=2**16)
    found = np.cov(np.log(paths["gas"][:, 0]), np.log(paths["stock"][:, 0]))[0, 1]
    assert found == pytest.approx(0.9 * 0.5 * 0.2 / 3, rel=0.04)


def slope(trade, field, place=None, order=1):
    """Of the closed form, in one of the market's numbers."""

    def at(move):
        value = getattr(MARKET, field)
        moved = value + move if place is None else np.add(value, move * np.eye(3)[place])
        return MARKET._replace(**{field: moved}).european(trade, 110, 5)

    step = 1e-2 if field == "stock" else 1e-4
    return (
        np.diff([at(x * step) for x in np.linspace(-1, 1, order + 1)], order)[0]
        / (2 * step / order) ** order
    )


@slow
@pytest.mark.parametrize("trade", ["foreign call", "quanto call", "composite call"])
def test_greeks_come_by_name(trade):
    found = js.greeks(MARKET.model(), hybrids.contract(trade, 110, 5), key=KEY)
    expected = [
        (found.delta["SPX"], slope(trade, "stock")),
        (found.delta["USDEUR"], slope(trade, "fx")),
        (found.vega["SPX"], slope(trade, "stock_volatility")),
        (found.vega["USDEUR"], slope(trade, "fx_volatility")),
        (found.vega["USD"], slope(trade, "abroad", 2)),
        (found.rho["EUR"], slope(trade, "home", 0)),
        (found.rho["USD"], slope(trade, "abroad", 0)),
        (found.sensitivities.parts["USDEUR"].spot, slope(trade, "fx")),
        (found.sensitivities.parts["USD"].mean_reversion, slope(trade, "abroad", 1)),
    ]
    for figure, truth in expected:
        assert_matches(figure, truth, 2e-3, absolute=1e-4)
    assert_matches(found.gamma["SPX"], slope(trade, "stock", order=2), 0.01, most_error=0.02)
    assert found.delta.names == ("USDEUR", "SPX")


@unoptimised
def test_greeks_on_the_lattice_count_the_exchange_rate():
    alone = js.greeks(js.BlackScholes(100, 0.04, 0.22, 0.015), PUT)
    inverse = js.BlackScholes(1.25, "USD", 0.1, "EUR")
    found = js.greeks(at_fixed_rates(USDEUR=inverse), js.on("SPX", PUT))
    price, delta = float(alone.price), float(alone.delta)
    expected = [
        (found.delta["SPX"], 0.8 * delta),
        (found.delta["USDEUR"], -0.64 * price),
        (found.gamma["USDEUR"], 2 * 0.512 * price),
        (found.gamma["SPX", "USDEUR"], -0.64 * delta),
        (found.rho["USD"], 0.8 * float(alone.rho)),
        (found.rho["EUR"], 0),
        (found.theta, 0.8 * float(alone.theta)),
    ]
    for figure, truth in expected:
        assert float(figure) == pytest.approx(truth, rel=1e-5)
    assert "SPX" in repr(found)
    with pytest.raises(KeyError, match="USDEUR"):
        found.delta["USD"]


@slow
@unoptimised
def test_a_book_may_span_the_parts():
    swap = js.Swap(0.03, range(4), notional=100)
    book = [js.on("SPX", PUT), swap, js.on("USD", swap), js.on("SPX", js.European(js.Put(90), 1))]
    positions, model = np.array([1, -2, 3, 4]), at_fixed_rates()
    alone = np.array([float(js.price(model, contract)) for contract in book])
    for options in ({}, {"key": KEY, "paths": PATHS}):
        found = js.price(model, book, positions=positions, **options)
        assert_matches(found, alone, 1e-5)
        assert_matches(found.total, positions @ alone, 1e-5)
    assert [policy.parts for policy in found.policies] == [("SPX",), ("EUR",), ("USD",), ("SPX",)]
    greeks = js.greeks(model, book, positions=positions)
    np.testing.assert_allclose(greeks.delta["USDEUR"].value, alone * [1, 0, 1, 1] / 0.9, 1e-4)
    total = positions @ np.asarray(greeks.rho["USD"].value)
    assert float(greeks.total.rho["USD"]) == pytest.approx(total, rel=1e-5)


def test_a_sheet_reads_bonds_in_any_currency():
    def foreign_bond(s):
        return s.bond(7.0, "USD") * s["USDEUR"]

    def home_bond(s):
        return s.bond(7.0, "EUR") / s["USDEUR"]

    for contract, truth in (
        (js.TermSheet(js.Pay(3, foreign_bond)), 0.9 * np.exp(-0.04 * 7)),
        (js.on("USD", js.TermSheet(js.Pay(3, home_bond))), np.exp(-0.02 * 7)),
    ):
        found = js.price(MARKET.model(), contract, key=KEY, paths=PATHS)
        assert_matches(found, truth, 1e-5, most_error=1e-3)


def test_a_basket_is_on_several_parts():
    model = at_fixed_rates(NDX=js.BlackScholes(90, "USD", 0.3))
    model = dataclasses.replace(model, correlation={("SPX", "NDX"): 0.6})
    spread = js.on(["NDX", "SPX"], js.European(js.SpreadCall(0), 1))
    # Margrabe's formula is Black's for a put on one asset, in units of the other.
    volatility = (0.3**2 + 0.22**2 - 2 * 0.6 * 0.3 * 0.22) ** 0.5
    truth = europeans.black_scholes(
        strike=90, time=1, spot=100, rate=0, volatility=volatility, dividend_yield=0.015
    )
    assert_matches(js.price(model, spread, key=KEY, paths=PATHS), 0.9 * truth)


def test_a_part_may_default_and_pay_cash_dividends():
    dividends = js.CashDividends([1.5], [4])
    stock = js.Defaultable(js.BlackScholes(100, "USD", 0.2, cash_dividends=dividends), 0.03)
    forward = js.on("SPX", js.TermSheet(js.Pay(4, lambda s: s.prices[0])))
    found = js.price(MARKET.model(SPX=stock), forward, key=KEY, paths=PATHS)
    assert_matches(found, 0.9 * (100 - 4 * np.exp(-0.07 * 1.5)), 1e-5, most_error=1e-3)


@unoptimised
def test_fixings_are_named_after_the_parts():
    sheet = js.TermSheet(
        js.Track("struck", 0.5, lambda s: s["SPX"] * s["USDEUR"], 0.0),
        js.Pay(2, lambda s: s["struck"]),
    )
    table = pd.DataFrame({"USDEUR": [0.8], "SPX": [110.0]}, index=[0.5])
    for fixings in (table, ([0.5], {"SPX": [110], "USDEUR": [0.8]})):
        found = js.price(at_fixed_rates(), js.seasoned(sheet, 1, fixings), key=KEY, paths=PATHS)
        assert float(found) == pytest.approx(88 * np.exp(-0.02), rel=1e-5)
    on_the_stock = js.on("SPX", js.TermSheet(js.Pay(0.5, js.Call(100), paid=2)))
    found = js.price(at_fixed_rates(), js.seasoned(on_the_stock, 1, table))
    assert float(found) == pytest.approx(0.9 * 10 * np.exp(-0.04), rel=1e-5)
    with pytest.raises(ValueError, match="a column named 'USDEUR'"):
        js.seasoned(sheet, 1, table[["SPX"]])
    with pytest.raises(ValueError, match="need a column named 'SPX'"):
        js.seasoned(on_the_stock, 1, table[["USDEUR"]])


def test_no_fixing_is_taken_from_the_column_of_another_part():
    table = [0, 0.5], {"SPX": [100, 60], "NDX": [np.nan, 90], "EUR": [0.02, np.nan]}
    barrier = js.TermSheet(js.Trigger(js.Anytime(0, 2), lambda s: s["SPX"] < 70), js.Pay(2, 1))
    assert "nothing is left" in repr(js.seasoned(js.on("USD", barrier), 1, table))
    unhit = js.TermSheet(js.Trigger(js.Anytime(0, 2), lambda s: s["NDX"] < 70), js.Pay(2, 1))
    assert "nothing is left" not in repr(js.seasoned(unhit, 1, table))
    knock_out = js.European(js.KnockOut(js.Put(100), lower=70, continuous=True), 2)
    with pytest.raises(ValueError, match="need a column named 'DAX'"):
        js.seasoned(js.on("DAX", knock_out), 1, table)
    with pytest.raises(ValueError, match="one column of floating rates"):
        js.seasoned(js.Swap(0.03, range(6)), 0.5, table)
    basket = js.on(["NDX", "SPX"], js.seasoned(js.European(js.SpreadCall(0), 2), 1, table))
    with pytest.raises(ValueError, match="picks its columns by name"):
        js.price(at_fixed_rates(NDX=js.BlackScholes(90, "USD", 0.3)), basket, key=KEY)


@unoptimised
def test_a_default_ends_only_the_contracts_on_its_part():
    risky = {x: js.Defaultable(js.BlackScholes(100, "EUR", 0.2), 0.05) for x in ("A", "B")}
    model, bond = at_fixed_rates(**risky), js.TermSheet(js.Right(1, 0), js.Pay(2, 100))
    paths = js.simulate(model, [1, 2], key=KEY, paths=64)
    for name, truth in (("EUR", 100 * np.exp(-0.04)), ("A", 100 * np.exp(-0.14))):
        found = js.backtest(js.fit(model, js.on(name, bond)), paths)
        np.testing.assert_allclose(found.discounted_cash_flows.sum(1), truth, 1e-5)
    owed = js.seasoned(js.TermSheet(js.Pay(0.5, lambda s: s["A"], paid=5)), 1, ([0.5], {"A": [80]}))
    assert float(js.price(model, owed)) == pytest.approx(80 * np.exp(-0.07 * 4), rel=1e-5)
    with pytest.raises(ValueError, match="whose default"):
        js.price(model, js.TermSheet(js.Pay(2, 100), js.OnDefault(40)))
    with pytest.raises(ValueError, match="only one default"):
        js.price(model, paying(lambda s: s["A"] + s["B"]), key=KEY)


@slow
def test_a_subclass_that_keeps_the_law_is_joined_as_its_parent_is():
    class Mine(js.HullWhite):
        def describe(self):
            return "mine"

    terms, model = ("currency call", 0.6, 25), MARKET.model(USD=Mine(*MARKET.abroad))
    found = js.price(model, hybrids.contract(*terms), key=KEY, paths=2**16)
    assert_matches(found, MARKET.european(*terms), 1e-5)


@slow
def test_a_policy_is_saved_with_its_parts(tmp_path):
    def worth(s):
        return s["SPX"] * s.bond(4.0, "USD") - 80 * s.bond(4.0)

    sheet, model = js.TermSheet(js.Right([1, 2], worth)), MARKET.model()
    found = js.price(model, sheet, key=KEY, paths=PATHS)
    js.save(found.policy, tmp_path / "policy")
    loaded, state = js.load(tmp_path / "policy", contract=sheet), [0.02, 0.04, 100]
    assert loaded.parts == ("EUR", "USD", "SPX")
    assert loaded.continuation_value(0, state) == found.policy.continuation_value(0, state)
    paths = js.simulate(model, loaded.times, key=KEY, paths=2**16)
    values = np.asarray(js.backtest(loaded, paths).discounted_cash_flows).sum(1)
    assert_matches(mean(values), float(found), 1e-3)
    with pytest.raises(ValueError, match="was fitted on a state of"):
        js.price(model, js.on("SPX", js.Bermudan(js.Put(100), [1, 2])), policy=loaded, key=KEY)


@slow
@unoptimised
def test_calibrate_reaches_the_parts_and_their_correlations():
    quanto = js.TermSheet(js.Pay(1, lambda s: s["SPX"]))
    quotes = 0.9 * black_scholes_put(volatility=0.3), 100 * np.exp(0.005 + 0.7 * 0.11 * 0.3)
    names = "SPX.volatility", "correlation.USDEUR.SPX"
    found = js.calibrate(at_fixed_rates(), [js.on("SPX", PUT), quanto], quotes, parameters=names)
    assert float(found.model.parts["SPX"].volatility) == pytest.approx(0.3, abs=1e-4)
    assert float(found.model.correlation["USDEUR", "SPX"]) == pytest.approx(-0.7, abs=5e-3)
    terms = js.on("SPX", PUT), 0.27
    found = js.calibrate(at_fixed_rates(), *terms, parameters=names[0], quoted_as="black")
    assert float(found.model.parts["SPX"].volatility) == pytest.approx(0.27, abs=1e-4)


@unoptimised
def test_a_bad_value_under_jit_gives_nan_and_says_why():
    model = eqx.tree_at(lambda x: x.parts["USDEUR"].spot, at_fixed_rates(), jnp.asarray(-0.9))
    found = jax.jit(lambda x: js.price(x, js.on("SPX", PUT)))(model)
    assert np.isnan(found.value)
    assert "In part 'USDEUR': spot must be finite and positive" in found.status.message


def paying(amount):
    return js.TermSheet(js.Pay(1, amount))


EURO, STOCK = {"EUR": 0.02}, js.BlackScholes(100, "EUR", 0.2)
THREE = EURO | dict.fromkeys("ABC", STOCK)


@pytest.mark.parametrize(
    ("cause", "parts", "correlation"),
    [
        ("The first of the parts must be the currency", {"A": STOCK, **EURO}, None),
        ("names the currency 'EUR'", {"USD": 0.02, "A": STOCK}, None),
        ("name of its currency as its rate", EURO | {"A": js.BlackScholes(1, 0.02, 0.2)}, None),
        ("has 2 assets", EURO | {"A": js.BlackScholes([1, 2], "EUR", 0.2)}, None),
        (
            "follows already from 'USDEUR'",
            {**at_fixed_rates().parts, "X": js.BlackScholes(1, "USD", 0.1, "EUR")},
            None,
        ),
        ("In part 'EUR': the rate must be finite", {"EUR": np.nan}, None),
        ("pairs of two different parts", THREE, {("A", "D"): 0.5}),
        ("in both orders", THREE, {("A", "B"): 0.5, ("B", "A"): 0.5}),
        (r"correlation of \('A', 'B'\) must be between", THREE, {("A", "B"): 50}),
        (r"for the pairs \('A', 'B'\), \('B', 'C'\)", THREE, {("A", "B"): 0.9, ("B", "C"): 0.9}),
    ],
)
def test_a_bad_market_is_refused(cause, parts, correlation):
    with pytest.raises(ValueError, match=cause):
        js.Hybrid(parts, correlation)


@pytest.mark.parametrize(
    ("cause", "model", "contract"),
    [
        ("must say which part", at_fixed_rates(), PUT),
        ("is on 'DAX', but the parts are", at_fixed_rates(), js.on("DAX", PUT)),
        ("must be on a currency", at_fixed_rates(), js.on("SPX", js.Swap(0.03, [0, 1]))),
        ("assets of one currency", at_fixed_rates(), js.on(["SPX", "USDEUR"], PUT)),
        ("clause 0.*not on a part", at_fixed_rates(), paying(js.Put(100))),
        ("clause 0.*'DAX'.*parts of the Hybrid", at_fixed_rates(), paying(lambda s: s["DAX"])),
        ("bonds in 'SPX'", at_fixed_rates(), paying(lambda s: s.bond(2, "SPX"))),
        (
            "has no short rate",
            js.Hybrid({"EUR": js.LiborMarket([0, 1, 2], 0.03, 0.2, 0.5)}),
            paying(lambda s: s["EUR"]),
        ),
        ("also the name of a part", at_fixed_rates(), js.TermSheet(js.Track("SPX", 1, abs, 0))),
        ("no exchange rate changes", at_fixed_rates(GBP=0.03), js.on("GBP", paying(1))),
        ("its model must be a Hybrid", js.BlackScholes(100, 0.02, 0.2), js.on("SPX", PUT)),
        ("can only be a part of a Hybrid", STOCK, PUT),
        ("can only be a part of a Hybrid", OwnModel(100, "EUR", 0.2), PUT),
        ("can only be a part of a Hybrid", js.Heston(100, "EUR", 0.04, 1, 0.04, 0.3, 0), PUT),
        (
            "Quote it the other way round",
            at_fixed_rates(USDEUR=js.Merton(0.9, "EUR", 0.1, 1, 0, 0.1, "USD")),
            js.on("USD", paying(lambda s: s["USDEUR"])),
        ),
    ],
)
def test_a_contract_that_does_not_suit_the_market_is_refused(cause, model, contract):
    with pytest.raises(ValueError, match=cause):
        js.price(model, contract)
