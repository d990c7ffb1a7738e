"""Bad input is refused by name, and limiting input gets its right value."""

import contextlib
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from reference import grids

from .common import (
    DATES,
    KEY,
    MARKET,
    MODEL,
    PLAIN,
    PUT,
    assert_lower_bound,
    grid_put,
    put_policy,
    unoptimised,
)


def model(**changes):
    return js.BlackScholes(**MARKET | changes)


def fit(market=MODEL, option=PUT, **changes):
    return js.fit(market, option, method=dataclasses.replace(PLAIN, **changes), key=KEY)


INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
MANY = model(spot=[100.0] * 500), js.Bermudan(js.MaxCall(100), DATES)
REFUSED = {
    r"volatility .* 0 or more; got -0.2": lambda: model(volatility=-0.2),
    r"volatility .* 0 or more; got \[-0.1": lambda: model(volatility=js.Curve([1], [-0.1])),
    r"spot .* positive; got \[": lambda: model(spot=[1, -1]),
    "spot is empty": lambda: model(spot=[]),
    "spot must be a real number": lambda: model(spot="100"),
    "rate must be finite; got nan": lambda: model(rate=float("nan")),
    "strike must be finite": lambda: js.Put(float("inf")),
    "strike must be one number": lambda: js.Put([1, 2]),
    "dates .* 0 or more": lambda: js.Bermudan(js.Put(1), [-1, 1]),
    r"dates .* sort them.*\[2": lambda: js.Bermudan(js.Put(1), [2, 1]),
    "dates .* drop repeats": lambda: js.Bermudan(js.Put(1), [1, 1, 2]),
    "dates is empty": lambda: js.Bermudan(js.Put(1), []),
    "maturity .* 0 or more": lambda: js.evenly_spaced(-1, 4),
    "count must be a whole number": lambda: js.evenly_spaced(1, 2.5),
    "volatility has 3 values": lambda: model(spot=[1, 1], volatility=[0.1] * 3),
    "times and values": lambda: js.Curve([1, 2], [0.1]),
    "weights has 2": lambda: fit(option=js.Bermudan(js.BasketPut(1, [1, 2]), DATES)),
    "Put is on 1 asset": lambda: fit(model(spot=[1, 1])),
    "std must be one number": lambda: fit(regression=js.PseudoRegression(js.LogNormal(1, [1, 2]))),
    "correlation must be symmetric": lambda: model(spot=[1, 1], correlation=[[1, 0], [0.5, 1]]),
    "correlation .* semidefinite": lambda: model(spot=[1] * 3, correlation=INDEFINITE),
    "correlation must be between -0.5": lambda: model(spot=[1] * 3, correlation=-0.6),
    "paths must be at least the 5 basis functions": lambda: fit(paths=4),
    "payoff must return one number": lambda: fit(option=js.Bermudan(lambda t, x: 40 - x, DATES)),
    "payoff reads past": lambda: fit(option=js.Bermudan(lambda t, x: x[0] - x[1], DATES)),
    "payoff must be a function": lambda: js.Bermudan(js.Put, DATES),
    r"payoff must be a function of \(t, x\)": lambda: js.Bermudan(lambda x: x[0], DATES),
    "features must be a function": lambda: fit(features=lambda state: state),
    "jnp.maximum for max": lambda: fit(option=js.Bermudan(lambda t, x: max(x[0], 1), DATES)),
    "written with jax.numpy": lambda: fit(option=js.Bermudan(lambda t, x: np.exp(x[0]), DATES)),
    "payer must be True or False": lambda: js.BermudanSwaption(0.05, [1], 2, payer="False"),
    "basis has 2656615626 functions": lambda: fit(*MANY),
    "would store .* GiB": lambda: fit(paths=2**30),
    "key must be": lambda: js.price(MODEL, PUT, key=0),
    "model must be": lambda: js.price(PUT, MODEL, key=KEY),
    "chunk_size must be a power of two": lambda: js.fit(MODEL, PUT, key=KEY, chunk_size=1000),
    "not both": lambda: js.price(MODEL, PUT, key=KEY, method=PLAIN, policy=put_policy()),
    "date must be an index": lambda: put_policy().continuation_value(0.5, 36.0),
    "volatility .*; got -1": lambda: fit(eqx.tree_at(lambda m: m.volatility, MODEL, -1.0)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


@unoptimised
def test_a_bad_value_under_vmap_spoils_only_its_element():
    def result(volatility):
        return js.price(model(volatility=volatility), PUT, method=PLAIN, paths=4096, key=KEY)

    results = jax.vmap(result)(jnp.array([0.2, -0.2, jnp.nan]))
    np.testing.assert_array_equal(np.isnan(results.value), [False, True, True])
    np.testing.assert_array_equal(results.status.ok, [True, False, False])
    assert "element [1]: volatility must be" in results.status.message
    assert "volatility must be" in repr(results)


def test_a_payoff_that_is_sometimes_nan_gives_nan_and_says_so():
    option = js.Bermudan(lambda t, x: jnp.where(t < 0.3, jnp.sqrt(45 - x[0]), 1.0), DATES)
    result = js.price(MODEL, option, method=PLAIN, key=KEY)
    assert np.isnan(result.value)
    assert "payoff was NaN" in result.status.message


def test_a_basis_that_is_nan_on_new_paths_does_not_pass_for_holding():
    policy = fit(basis=lambda x: jnp.stack([1.0, jnp.sqrt(500 - x[0])]))
    assert policy.status.ok
    result = js.price(model(spot=500.0), js.Bermudan(js.Put(600), DATES), policy=policy, key=KEY)
    assert np.isnan(result.value)
    assert "basis function" in result.status.message


def value_and_gradient(market, option):
    def value(pair):
        result = js.price(*pair, key=KEY)
        return result.value, result

    gradient, result = jax.grad(value, has_aux=True)((market, option))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    return result, gradient


LIMITS = {
    "maturity 0": ({}, 40.0, [0.0] * 4, 4.0),
    "volatility 0": ({"volatility": 0.0}, 40.0, DATES, 40 * np.exp(-0.015) - 36),
    "volatility 0, held": ({"volatility": 0.0, "rate": -0.02}, 40.0, DATES, 40 * np.exp(0.02) - 36),
    "zero rate": ({"rate": 0.0}, 40.0, DATES, grid_put(rate=0.0)),
    "negative rate": ({"rate": -0.02}, 40.0, DATES, grid_put(rate=-0.02)),
    "never positive": ({}, 0.0, DATES, 0.0),
    "exercised today": ({"spot": 20.0}, 40.0, [0.0, 0.5, 0.75, 1.0], 20.0),
    "held today": ({}, 40.0, [0.0, 0.5, 0.75, 1.0], grid_put(dates=[0.5, 0.75, 1.0])),
}


@pytest.mark.parametrize("limit", LIMITS)
def test_limits_have_their_value_and_finite_gradients(limit):
    changes, strike, dates, truth = LIMITS[limit]
    with contextlib.nullcontext() if truth else pytest.warns(js.AccuracyWarning, match="no path"):
        option = js.Bermudan(js.Put(strike), dates)
        result, (slopes, _) = value_and_gradient(model(**changes), option)
    assert_lower_bound(result, truth, loss=5e-4)
    if limit.startswith(("maturity", "volatility", "exercised")):
        assert slopes.spot == pytest.approx(-1, rel=1e-4)


@pytest.mark.slow
def test_one_date_has_finite_gradients():
    result, _ = value_and_gradient(MODEL, js.Bermudan(js.Put(40), [1.0]))
    assert_lower_bound(result, grid_put(dates=[1.0]), loss=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_perfect_correlation(sign):
    def truth(x):
        mirror = x if sign > 0 else 36**2 / x  # the log prices have no drift
        return 40 - np.minimum(x, mirror)

    market = model(spot=[36.0, 36.0], dividend_yield=0.04, correlation=[[1, sign], [sign, 1]])
    result, _ = value_and_gradient(market, js.Bermudan(js.MinPut(40), DATES))
    assert_lower_bound(
        result, grids.bermudan(truth, DATES, **MARKET, dividend_yield=0.04), loss=1e-3
    )


@unoptimised
def test_with_nothing_in_the_money_the_policy_holds_and_records_it():
    option = js.Bermudan(js.Put(25.0), [1e-4, 0.5, 0.75, 1.0])
    method = dataclasses.replace(PLAIN, regression=js.LeastSquares(in_the_money=True))
    policy = js.fit(MODEL, option, method=method, key=KEY)
    assert policy.degenerate.tolist() == [True, False, False, False]
    assert not policy.should_exercise(0, 24.0)
    assert policy.continuation_value(0, 24.0) >= 1
    assert "degenerate" in repr(policy)


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_the_price_scales_with_spot_and_strike(scale):
    scaled = js.price(model(spot=36 * scale), js.Bermudan(js.Put(40 * scale), DATES), key=KEY)
    plain = js.price(MODEL, PUT, key=KEY)
    assert float(scaled.value) == pytest.approx(scale * float(plain.value), rel=2e-5)
    assert float(scaled.stderr) == pytest.approx(scale * float(plain.stderr), rel=0.1)


@pytest.mark.parametrize("convert", [list, tuple, np.array, pd.Series, pd.Index, jnp.array])
def test_containers_convert_alike(convert):
    correlation = pd.DataFrame([[1, 0], [0, 1]])
    ours = js.BlackScholes(convert([90, 110]), 0, convert([1, 2]), correlation=correlation)
    theirs = js.BlackScholes(jnp.array([90.0, 110.0]), 0.0, jnp.array([1.0, 2.0]), 0.0, jnp.eye(2))
    assert eqx.tree_equal(ours, theirs, typematch=True)
    assert eqx.tree_equal(js.Bermudan(js.Put(40), convert(DATES)), PUT, typematch=True)
