import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from reference import americans, cases, europeans, grids

from .common import (
    DATES,
    KEY,
    MARKET,
    MODEL,
    PLAIN,
    PUT,
    assert_lower_bound,
    assert_matches,
    grid_put,
    unoptimised,
)


@pytest.mark.parametrize(
    ("payoff", "amount"),
    [
        (js.MaxCall(5), 4),
        (js.MinPut(5), 1),
        (js.SpreadCall(2), 3),
        (js.BasketCall(5), 1.5),
        (js.BasketPut(5, weights=[0.25, 0.5]), 0.75),
        (js.GeometricCall(5), 1),
        (js.GeometricPut(5, weights=[0.5, 0]), 2),
        (js.KnockOut(js.MaxCall(5), upper=9), 0),
        (js.KnockOut(js.MaxCall(5), lower=3), 4),
    ],
)
def test_payoffs(payoff, amount):
    assert payoff(0.0, [9.0, 4.0]) == pytest.approx(amount, rel=1e-6)


@pytest.mark.parametrize("name", ["American put", "American put, exercised today"])
def test_american(name):
    row = cases.named(name)
    assert_lower_bound(js.price(*cases.problem(row), key=KEY), row["value"], loss=5e-4)


@pytest.mark.slow
def test_the_american_basket_put_is_worth_more_than_its_published_value():
    row = cases.named("American basket put, 5 assets")
    simple, error = americans.basket_put_lower_bound(5, 0.03, 0.2, 0.5, 0.25)
    assert simple > row["value"] + 10 * error
    result = js.price(*cases.problem(row), key=KEY)
    assert abs(result.value - simple) < 3 * np.hypot(error, result.stderr) + 2e-4 * simple


@pytest.mark.slow
def test_american_is_extrapolated_and_its_bounds_allow_for_exercise_between_dates():
    option = js.American(js.Put(40.0), 1.0, steps=4)
    dates = np.array([7, 24, 45, 64]) / 64
    fine, coarse = grid_put(dates=dates), grid_put(dates=dates[1::2])
    result = js.price(MODEL, option, key=KEY)
    assert_matches(result, 2 * fine - coarse, 2e-4)
    found = js.bounds(MODEL, option, policy=result.policy, key=KEY)
    assert_matches(found.lower, fine, 2e-4)
    assert_matches(found.upper, fine + 2 * (fine - coarse), 5e-4)
    low, high = found.interval()
    assert low < result.value < high
    assert low < cases.named("American put")["value"] < high


@pytest.mark.parametrize("spot", [28.0, 32.3, 32.6])
def test_an_american_near_its_boundary(spot):
    model = js.BlackScholes(spot, 0.08, 0.23)
    result = js.price(model, js.American(js.Put(40.0), 1.0), key=KEY)
    assert_lower_bound(result, americans.quantlib(-1, 40.0, model), loss=5e-4)


@pytest.mark.parametrize("days", [(110, 292), (100, 362), (73, 365), (200, 400)])
@pytest.mark.slow
def test_an_american_can_be_exercised_on_either_side_of_a_dividend(days):
    """A call is exercised just before one and a put just after, wherever the grid's dates fall."""
    dividends = js.CashDividends(np.array(days) / 365, [2.0, 6.0])
    model = js.BlackScholes(100.0, 0.08, 0.2, cash_dividends=dividends)
    for sign, strike in ((1, 90.0), (-1, 110.0)):
        payoff = js.BasketPut(-sign * strike, weights=[-sign])
        result = js.price(model, js.American(payoff, 1.0, steps=40), paths=2**16, key=KEY)
        assert_matches(result, americans.quantlib(sign, strike, model), 5e-4)


@pytest.mark.slow
def test_a_swing_with_refraction_matches_the_grid():
    row = cases.named("swing put")
    result = js.price(*cases.problem(row), key=KEY, paths=2**15)
    assert_lower_bound(result, row["value"], loss=1e-3)
    assert np.convolve(result.exercise_probability, np.ones(5)).max() <= 1 + 1e-6
    values = [result.policy.continuation_value(10, 100.0, rights=left) for left in (1, 2, 3)]
    assert values[0] < values[1] < values[2] < 3 * values[0]


@pytest.mark.slow
def test_a_swing_is_bounded_under_pseudo_regression():
    option = js.Swing(js.Put(40.0), DATES, rights=2)
    method = js.choose_method(MODEL, option, regression="pseudo")
    low, high = js.bounds(MODEL, option, method=method, key=KEY).interval(0.999)
    assert low < grid_put(rights=2) < high < 1.001 * low


def test_refraction_holds_up_to_rounding():
    swing = js.Swing(js.Put(1), js.evenly_spaced(1, 50), rights=3, refraction=0.1)
    assert swing.terms(MODEL).skipped[:45].tolist() == [4] * 45


@pytest.mark.slow
def test_a_knock_out_and_its_derivatives_match_the_grid():
    def truth(spot=36.0, barrier=30.0):
        # The barrier lies midway between two nodes, where the trapezoid rule handles a jump.
        logs = np.log(barrier) + 5e-4 * (np.arange(3000) + 0.5)
        values = np.zeros(len(logs))
        for start in (logs, logs, logs, np.log([spot])):
            density = np.exp(-((logs - start[:, None] - 0.01) ** 2) / 0.02) / np.sqrt(0.02 * np.pi)
            values = np.exp(-0.015) * 5e-4 * density @ np.maximum(values, 40 - np.exp(logs))
        return values[0]

    option = js.Bermudan(js.KnockOut(js.Put(40.0), lower=30.0), DATES)
    value, (slopes, terms) = jax.value_and_grad(lambda pair: js.price(*pair, key=KEY).value)(
        (MODEL, option)
    )
    assert value == pytest.approx(truth(), rel=1e-3)
    assert slopes.spot == pytest.approx(grids.slope(truth, 36.0, 0.01), rel=0.02)
    assert terms.payoff.lower == pytest.approx(
        grids.slope(lambda x: truth(barrier=x), 30.0, 0.01), rel=0.02
    )


@pytest.mark.slow
def test_the_regression_sees_a_running_average():
    """With two dates, the continuation value is a Black-Scholes put on half the second price."""
    first = 36 * np.exp(0.02 + 0.2 * 0.5**0.5 * np.linspace(-5, 5, 4001))
    weights = np.exp(-(np.linspace(-5, 5, 4001) ** 2) / 2)
    holding = europeans.black_scholes(80 - first, 0.5, first, 0.06, 0.2) / 2
    truth = np.exp(-0.03) * np.average(np.maximum(40 - first, holding), weights=weights)
    result = js.price(MODEL, js.Bermudan(js.RunningAverage(js.Put(40.0)), [0.5, 1.0]), key=KEY)
    assert_lower_bound(result, truth, loss=5e-4)
    assert result.policy.state_size == 2


@pytest.mark.slow
def test_an_accumulator_can_be_the_running_average():
    own = js.Accumulator(
        lambda t, x, total: 40 - total / (4 * t), lambda t, x, total: total + x[0], 0.0
    )
    ours, theirs = (
        js.price(MODEL, js.Bermudan(payoff, DATES), method=PLAIN, key=KEY)
        for payoff in (own, js.RunningAverage(js.Put(40.0)))
    )
    assert ours.value == pytest.approx(float(theirs.value), rel=1e-3)
    assert ours.premium.value > 10 * ours.premium.stderr


# Longstaff and Schwartz (2001), "Valuing American options by simulation", section 1.
EIGHT_PATHS = [
    [1.09, 1.08, 1.34],
    [1.16, 1.26, 1.54],
    [1.22, 1.07, 1.03],
    [0.93, 0.97, 0.92],
    [1.11, 1.56, 1.52],
    [0.76, 0.77, 0.90],
    [0.92, 0.84, 1.01],
    [0.88, 1.22, 1.34],
]


@unoptimised
def test_the_eight_paths_of_longstaff_and_schwartz():
    option = js.Bermudan(js.Put(1.1), [1, 2, 3])
    method = js.LongstaffSchwartz(js.LeastSquares(in_the_money=True), js.Hermite(degree=2))
    fitting, valuing = (
        js.Paths(EIGHT_PATHS, [1, 2, 3], 0.06, fitting_paths=rows) for rows in (8, 0)
    )
    result = js.price(
        valuing, option, policy=js.fit(fitting, option, method=method, key=KEY), key=KEY
    )
    assert round(float(result.value), 4) == 0.1144
    np.testing.assert_allclose(result.exercise_probability, [4 / 8, 0, 1 / 8])


def given_paths(count=200_000):
    times = np.arange(9) / 8
    steps = 0.04 / 8 + 0.2 * np.random.default_rng(0).standard_normal((count, 8)) / 8**0.5
    values = MARKET["spot"] * np.exp(np.pad(steps, ((0, 0), (1, 0))).cumsum(1))
    return js.Paths(values, times, discount_factors=np.tile(np.exp(-0.06 * times), (count, 1)))


def test_given_paths_are_split_and_their_finer_times_add_no_rights():
    result = js.price(given_paths(), PUT, key=KEY)
    assert_lower_bound(result, grid_put(), loss=1e-3)
    assert result.method.paths == 100_000


@pytest.mark.slow
@unoptimised
def test_an_american_on_given_paths_takes_their_times_up_to_its_maturity():
    paths, option = given_paths(), js.American(js.Put(40.0), 7 / 8)
    times = np.arange(1, 8) / 8
    result = js.price(paths, option, key=KEY)
    np.testing.assert_allclose(result.policy.dates, [0, *times])
    assert_matches(result, 2 * grid_put(dates=times) - grid_put(dates=times[::2]), 1e-3)
    shorter = js.American(js.Put(40.0), 0.5)
    hidden = jax.jit(lambda paths: js.fit(paths, shorter, method=PLAIN, key=KEY).status)
    assert "under jit must be the last" in hidden(paths).message


def test_given_paths_say_what_they_cannot_do():
    paths, pseudo = (
        given_paths(100),
        js.LongstaffSchwartz(js.PseudoRegression(), js.Hermite(degree=2)),
    )
    for message, call in {
        "bounds starts new paths": lambda: js.bounds(paths, PUT, key=KEY),
        "greeks moves the parameters": lambda: js.greeks(paths, PUT, key=KEY),
        "where paths start": lambda: js.fit(paths, PUT, method=pseudo, key=KEY),
        "among the times": lambda: js.fit(paths, js.Bermudan(js.Put(1), [0.3]), key=KEY),
        "50 rows for fitting": lambda: js.fit(paths, PUT, method=PLAIN, key=KEY),
        "bond prices": lambda: js.fit(paths, js.BermudanSwaption(0.05, [0.5], 1), key=KEY),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@unoptimised
def test_a_receiver_swaption_without_volatility_takes_the_best_swap():
    model = js.HullWhite(js.Curve([2, 3], [0.08, 0.01]), 0.1, 0.0)
    option = js.BermudanSwaption(0.03, [1, 2], 4, payer=False, notional=100, periods=[1, 2, 4])
    bonds = np.exp(-np.array([0.16, 0.18]))
    result = js.price(model, option, method=PLAIN, paths=64, key=KEY)
    assert result.value == pytest.approx(100 * (1.06 * bonds[1] - bonds[0]), rel=1e-4)
    assert jnp.argmax(result.exercise_probability) == 1


STEPS = js.Curve([0.33, 0.61, 3.0], [100.0, 90.0, 112.0])
RATE_STEPS = js.Curve([0.33, 0.61, 3.0], [0.0, 0.05, 0.0])


@pytest.mark.slow
@unoptimised
@pytest.mark.parametrize(
    ("model", "payoff", "truth"),
    [
        (js.ClewlowStrickland(STEPS, 0.3, 0, 1), js.Call(100), 12 * np.exp(-0.3 * 0.61)),
        (js.ClewlowStrickland(STEPS, -0.3, 0, 1), js.Put(100), 10 * np.exp(0.3 * 0.61)),
        (js.HullWhite(RATE_STEPS, 0.1, 0), js.Call(0.0), 0.05),
    ],
    ids=["just after a step", "just before a step", "the short rate"],
)
def test_an_american_can_exercise_where_a_curve_steps(model, payoff, truth):
    assert_matches(js.price(model, js.American(payoff, 1.0)), truth, 2e-5, errors=0)
