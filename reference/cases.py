"""Published and independently computed prices. Each row of prices.json names its source."""

import json
from pathlib import Path

import jax.numpy as jnp

import jaxstop as js

ROWS = json.loads(Path(__file__).with_name("prices.json").read_text())


def group(name):
    return [row for row in ROWS if row["group"] == name]


def named(name):
    return next(row for row in ROWS if row["name"] == name)


def build(description):
    """An object with one key is a call: {"Put": {"strike": 40}} is js.Put(strike=40)."""
    if not isinstance(description, dict):
        return description
    ((name, arguments),) = description.items()
    if name == "repeat":
        return [arguments["value"]] * arguments["count"]
    return getattr(js, name)(**{key: build(value) for key, value in arguments.items()})


def problem(row):
    return build(row["model"]), build(row["contract"])


def paper_method(row, column, paths=None):
    """The method behind the column "pseudo" or "standard" of the paper's tables."""
    measure = js.LogNormal(mean=row["measure_mean"], std=row["measure_std"])
    regression = js.PseudoRegression(measure) if column == "pseudo" else js.LeastSquares()
    basis = js.Hermite(degree=row["degree"])
    return getattr(js, row["recursion"])(regression, basis, paths=paths or row["paths"])


def max_call(assets, dates=9):
    model = js.BlackScholes([100.0] * assets, rate=0.05, volatility=0.2, dividend_yield=0.1)
    return model, js.Bermudan(js.MaxCall(100.0), js.evenly_spaced(3.0, dates))


def with_plain_payoff(contract):
    """The same contract, with a payoff whose type tells the library nothing."""
    strike = float(contract.payoff.strike)
    amount = {
        js.Put: lambda x: strike - x[0],
        js.Call: lambda x: x[0] - strike,
        js.MaxCall: lambda x: x.max() - strike,
        js.BasketPut: lambda x: strike - x.mean(),
        js.SpreadCall: lambda x: x[0] - x[1] - strike,
        js.GeometricPut: lambda x: strike - jnp.exp(jnp.log(x).mean()),
    }[type(contract.payoff)]
    return js.Bermudan(lambda t, x: jnp.maximum(amount(x), 0.0), contract.dates)
