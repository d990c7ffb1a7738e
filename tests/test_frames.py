"""Results as pandas tables."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstop as js

from .common import DATES, KEY, MODEL, PUT, put_policy, unoptimised
from .test_netting_sets import SHORT_RATE, SWAPS, YEARS

BOOK = pd.Series({"high": PUT, "low": js.Bermudan(js.Put(34.0), DATES)})


@unoptimised
def test_a_price_has_a_row_for_each_figure_and_a_book_one_for_each_contract():
    one, book = js.price(MODEL, PUT), js.price(MODEL, contract=BOOK)
    assert one.to_frame().loc["premium"].tolist() == [one.premium.value, one.premium.stderr]
    frame = book.to_frame()
    assert frame.index.tolist() == ["high", "low"] and frame.index.name == "contract"
    assert frame.loc["low", "european stderr"] == book.european.stderr[1]
    assert js.price(MODEL, list(BOOK)).to_frame()["value"].tolist() == book.value.tolist()


@pytest.mark.slow
@unoptimised
def test_greeks_are_named_for_their_parts():
    market = js.Hybrid({"EUR": 0.06, "ACME": js.BlackScholes(36.0, "EUR", 0.2)})
    found = js.greeks(market, BOOK.map(lambda put: js.on("ACME", put)))
    assert found.to_frame().loc["low", "vega ACME"] == found.vega["ACME"].value[1]
    assert found.total.to_frame().loc["rho EUR", "value"] == found.total.rho["EUR"].value
    assert found.total.gamma.to_frame().index.tolist() == [("ACME", "ACME")]
    quotes = pd.Series({"low": 1.0, "high": 4.4})
    assert js.implied_volatility(MODEL, BOOK, quotes).to_frame().index.tolist() == ["high", "low"]
    assert js.calibrate(MODEL, BOOK, quotes).to_frame()["residual"].index[1] == "low"


def test_an_exposure_has_a_row_for_each_time_and_its_shares_keep_their_labels():
    book = pd.Series(SWAPS, [f"swap {number}" for number in range(12)])
    found = js.exposure(SHORT_RATE, book, YEARS, key=KEY, allocate=True)
    assert found.to_frame().loc[2.5, "potential"] == found.potential.value[3]
    shares = found.cva_shares(0.02, 0.4)
    assert shares.to_frame().loc["swap 7", "stderr"] == shares.stderr[7]
    parts = found.contributions.to_frame()
    assert parts.index.names == ["contract", "time"]
    assert parts.loc[("swap 7", 2.5), "value"] == found.contributions.value[7, 3]


@pytest.mark.slow
def test_cash_flows_bounds_and_backtests():
    flows = js.cash_flows(MODEL, js.TermSheet(js.Pay([0.1, 0.7], 2.0), js.Pay(0.7, 100.0)))
    assert flows.to_frame().loc[0.7, flows.clauses[1]] == pytest.approx(100 * np.exp(-0.042), 1e-4)
    low, high = js.Estimate(jnp.array(1.0), jnp.array(0.5)), js.Estimate(*jnp.array([3.0, 0.25]))
    bounds = js.Bounds(low, high, high, None, flows.status).to_frame()
    assert bounds.loc["upper"].tolist() == [3.0, 0.25]
    run = js.backtest(put_policy(), js.simulate(MODEL, DATES, key=KEY, paths=64))
    assert run.to_frame().loc[(5, 0.5), "cash_flows"] == run.cash_flows[5, 1]


def test_a_batch_is_numbered_and_a_trace_or_a_lack_of_pandas_is_explained(monkeypatch):
    batch = js.Estimate(jnp.arange(6.0).reshape(2, 3), jnp.ones((2, 3)))
    assert batch.to_frame().loc[(1, 2), "value"] == 5
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(js.Estimate.to_frame)(batch)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs pandas"):
        batch.to_frame()
