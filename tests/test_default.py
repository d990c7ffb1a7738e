"""Prices and bounds with no tuning arguments."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxstop as js
from reference import cases, europeans, grids

from .common import (
    KEY,
    MODEL,
    PLAIN,
    PUT,
    assert_lower_bound,
    assert_matches,
    grid_put,
    put_policy,
    unoptimised,
)


@pytest.mark.parametrize(
    "name",
    [
        "put, spot 36, vol 0.2, 1 y",
        "put, spot 44, vol 0.2, 1 y",
        "put, spot 36, vol 0.4, 1 y",
        "put, deep in the money",
    ],
)
def test_puts_with_fifty_dates(name):
    row = cases.named(name)
    result = js.price(*cases.problem(row), key=KEY)
    assert_lower_bound(result, row["value"], loss=1e-3)
    assert result.stderr < 5e-4 * row["value"]


def test_rare_exercise():
    (row,) = cases.group("rare")
    result = js.price(*cases.problem(row), key=KEY)
    assert_lower_bound(result, row["value"], loss=1e-2)
    assert result.stderr < 1e-2 * row["value"]
    assert 0.003 < result.exercise_probability.sum() < 0.005


@pytest.mark.slow
def test_a_plain_function_is_probed_and_its_bounds_hold_the_grid_value():
    row = cases.named("max-call, 2 assets, spot 90")
    model, option = cases.problem(row)
    found = js.bounds(model, cases.with_plain_payoff(option), key=KEY, paths=2**19, outer_paths=256)
    assert_lower_bound(found.lower, row["value"], loss=1e-3)
    low, high = found.interval(0.999)
    assert low < row["value"] < high < low * 1.003


@pytest.mark.slow
def test_unlike_assets():
    market = {
        "spot": [100, 90],
        "rate": 0.05,
        "volatility": [0.1, 0.4],
        "dividend_yield": [0.1, 0.03],
    }
    option = js.Bermudan(js.MaxCall(100), js.evenly_spaced(2.0, 4))
    truth = grids.bermudan(
        lambda a, b: np.maximum(a, b) - 100, option.dates, **market, correlation=0.3
    )
    assert_lower_bound(
        js.price(js.BlackScholes(**market, correlation=0.3), option, key=KEY), truth, 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["like", "unlike"])
def test_the_max_call_on_five_assets_is_within_the_published_interval(kind):
    row = cases.named(f"max-call, 5 {kind} assets, spot 100")
    result = js.price(*cases.problem(row), key=KEY)
    low, high = row["interval"]
    assert low < result.value < high
    assert result.stderr < 3e-4 * result.value


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.slow
def test_a_geometric_put_on_ten_assets(as_function):
    row = cases.named("geometric put, 10 assets")
    model, option = cases.problem(row)
    option = cases.with_plain_payoff(option) if as_function else option
    assert_lower_bound(js.price(model, option, key=KEY, paths=2**17), row["value"], loss=1e-3)


def test_importance_cuts_the_error_of_a_rare_exercise():
    option = js.Bermudan(js.Put(20.0), PUT.dates)
    policy = js.fit(MODEL, option, key=KEY)
    on, off = (js.price(MODEL, option, policy=policy, importance=x, key=KEY) for x in (True, False))
    assert_lower_bound(on, grid_put(20.0), loss=1e-2)
    assert on.stderr < off.stderr / 5


@pytest.mark.slow
def test_the_boundary_correction_moves_a_stiff_fit_to_the_truth_at_the_boundary():
    def error(**changes):
        method = dataclasses.replace(PLAIN, basis=js.Hermite(degree=1), control=True, **changes)
        policy = js.fit(MODEL, js.Bermudan(js.Put(40.0), [0.5, 1.0]), method=method, key=KEY)
        spots = np.linspace(30, 40, 201)
        boundary = spots[np.asarray(policy.should_exercise(0, spots))][-1]
        truth = europeans.black_scholes(40.0, 0.5, boundary, 0.06, 0.2)
        return abs(policy.continuation_value(0, boundary) - truth)

    assert error(correct_boundary=True) < error() / 2


def test_the_choice_follows_the_structure():
    assert isinstance(js.choose_method(*cases.max_call(5)).regression, js.PseudoRegression)
    assert isinstance(js.choose_method(*cases.max_call(5, dates=50)).regression, js.LeastSquares)
    assert isinstance(
        js.choose_method(MODEL, PUT, regression="pseudo").regression, js.PseudoRegression
    )
    model, option = cases.max_call(5)
    uneven = dataclasses.replace(option, dates=option.dates**1.1)
    assert isinstance(js.choose_method(model, uneven).regression, js.LeastSquares)
    assert js.choose_method(*cases.max_call(500)).features == js.Largest(count=5)
    assert (
        js.choose_method(*cases.max_call(5), paths=2**12).basis.degree
        < js.choose_method(*cases.max_call(5)).basis.degree
    )


def test_the_result_tells_what_happened():
    result = js.price(MODEL, PUT, key=KEY)
    assert_matches(result.european, grid_put(dates=[1.0]), 1e-5)
    assert_matches(result.premium, grid_put() - grid_put(dates=[1.0]), 1e-3)
    first = js.price(MODEL, js.Bermudan(js.Put(400.0), PUT.dates), key=KEY).exercise_probability
    np.testing.assert_allclose(first, [1, 0, 0, 0], atol=1e-5)
    assert not result.below_european
    assert not result.policy.degenerate.any()


@pytest.mark.slow
def test_a_bad_policy_is_flagged_and_its_upper_bound_stays_above_the_truth():
    hasty = js.fit(js.BlackScholes(36.0, 0.99, 0.2, dividend_yield=0.99), PUT, key=KEY)
    calm = js.BlackScholes(40.0, 0.0, 0.2)
    with pytest.warns(js.AccuracyWarning, match="below the European"):
        result = js.price(calm, PUT, policy=hasty, key=KEY)
        found = js.bounds(calm, PUT, policy=hasty, key=KEY)
    assert result.below_european
    assert "below the European" in repr(found)
    truth = grid_put(spot=40.0, rate=0.0)
    assert found.lower.value < 0.95 * truth
    assert found.interval(0.999)[1] > truth


@pytest.mark.slow
def test_the_interval_covers_the_grid_value_at_its_rate():
    options = {"policy": put_policy(), "paths": 2**12, "outer_paths": 64, "inner_paths": 256}
    ends = np.array(
        [
            js.bounds(MODEL, PUT, key=key, **options).interval(0.9)
            for key in jax.random.split(KEY, 100)
        ]
    )
    truth = grid_put()
    # At a true rate of 90%, fewer than 80 of 100 has a chance under 0.1%.
    assert ((ends[:, 0] < truth) & (truth < ends[:, 1])).sum() >= 80
    # Nor is it wider than the spread over keys calls for, which is 3.3 deviations and the gap.
    assert np.diff(ends).mean() < 5 * ends.mean(1).std()


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [js.Independent(), js.Antithetic(), js.Sobol(), js.Sobol(construction="principal")],
    ids=str,
)
@unoptimised
def test_the_stated_error_is_the_spread_over_keys(sampler):
    policy = js.fit(MODEL, PUT, method=PLAIN, key=KEY)

    def figures(key):
        result = js.price(MODEL, PUT, policy=policy, sampler=sampler, paths=2**13, key=key)
        return result.value, result.stderr

    values, errors = np.array(jax.lax.map(figures, jax.random.split(KEY, 200)))
    assert 0.8 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.25
