"""Prices that spread over orders of magnitude, and tails that are heavy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxstop as js
from reference import decisions, europeans, grids, sweep

from .common import DATES, KEY, assert_matches, unoptimised

WILD = {"spot": 100.0, "rate": 0.04, "volatility": 2.0, "dividend_yield": 0.2}
CALL = js.Bermudan(js.Call(100.0), DATES)


def grid_call(**changes):
    return grids.bermudan(lambda x: x - 100, DATES, **WILD | changes)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_reward_or_a_cost_that_grows_with_the_price(sign):
    def decide(number, prices, later):
        reward = abs(prices - 100) - 10
        return reward if number == 3 else np.maximum(reward, later - 0.5 - 0.1 * prices)

    (truth,) = decisions.solve(decisions.Chain(100.0, 0.04, 3.0, points=4001), DATES, decide)
    contract = js.Stopping(
        lambda t, x: sign * (abs(x[0] - 100) - 10),
        DATES,
        running=lambda t, x: -sign * (0.5 + 0.1 * x[0]),
        minimize=sign < 0,
    )
    result = js.price(js.BlackScholes(100.0, 0.04, 3.0), contract, paths=2**17, key=KEY)
    assert_matches(result, sign * truth, 5e-4)
    assert result.stderr < 1e-3 * truth


@pytest.mark.slow
# From closed forms, or QuantLib 1.44 on fine grids.
@pytest.mark.parametrize(
    ("rate", "volatility", "dividend_yield", "years", "truth"),
    [
        (0.04, 1.8, 0.0, 1, 63.9213),
        (0.04, 0.6, 0.03, 10, 56.038),
        (0.01, 0.25, 0.002, 170, 80.3903),
        (0.04, 3.0, 0.0, 2, 96.7439),
    ],
)
def test_american_calls(rate, volatility, dividend_yield, years, truth):
    model = js.BlackScholes(100.0, rate, volatility, dividend_yield)
    result = js.price(model, js.American(js.Call(100.0), years), paths=2**15, key=KEY)
    assert_matches(result, truth, 5e-4)


@pytest.mark.slow
def test_a_slice_of_the_sweep():
    """The puts without dividends among its first cases, which share two programs."""
    cases = [case for case in map(sweep.draw, range(60)) if case.sign < 0 and not case.dividends]
    outcomes = [sweep.outcome(case, KEY, paths=2**15) for case in cases]
    assert len(outcomes) >= 10
    assert [x for x in outcomes if abs(x.miss) > 1] == []
    assert all("no path paid" in x.warning and x.truth < 1e-6 for x in outcomes if x.warning)


@pytest.mark.slow
def test_a_put_that_is_never_exercised_early_is_not_by_the_policy():
    model, years = js.BlackScholes(317.0, -0.003, 2.4, 0.19), 3.0
    result = js.price(model, js.American(js.Put(100.0), years), paths=2**15, key=KEY)
    assert_matches(result, europeans.black_scholes(100.0, years, 317.0, -0.003, 2.4, 0.19), 2e-4)


@pytest.mark.slow
def test_a_policy_in_units_answers_in_money_and_survives_a_file(tmp_path):
    model = js.BlackScholes(**WILD)
    js.save(js.fit(model, CALL, key=KEY), tmp_path / "call")
    policy, prices = js.load(tmp_path / "call"), np.array([50.0, 300.0, 2e4])
    puts = europeans.black_scholes(100.0, 0.25, **WILD | {"spot": prices})
    calls = puts + prices * np.exp(-0.05) - 100 * np.exp(-0.01)
    np.testing.assert_allclose(policy.continuation_value(2, prices), calls, rtol=0.01)
    assert policy.should_exercise(2, prices).tolist() == (prices - 100 > calls).tolist()

    result = js.price(model, CALL, policy=policy, key=KEY)
    assert_matches(result, grid_call(), 2e-4)
    # The chance of exercise is that under the pricing measure, not the numeraire's.
    boundary = next(x for x in np.geomspace(100, 1e4, 999) if policy.should_exercise(0, x))
    chance = norm.sf(np.log(boundary / 100) + 0.04 + 0.5)
    assert result.exercise_probability[0] == pytest.approx(chance, rel=0.02)


@pytest.mark.slow
def test_greeks_and_bounds_in_units():
    model = js.BlackScholes(**WILD)
    found = js.greeks(model, CALL, paths=2**17, key=KEY)
    assert_matches(found.delta, grids.slope(lambda x: grid_call(spot=x), 100.0, 1.0), 1e-3)
    assert_matches(found.vega, grids.slope(lambda x: grid_call(volatility=x), 2.0, 0.01), 3e-3)
    low, high = js.bounds(model, CALL, policy=found.policy, outer_paths=256, key=KEY).interval(
        0.999
    )
    assert low < grid_call() < high < 1.002 * low


@pytest.mark.slow
def test_units_are_chosen_for_each_element_of_a_vmap():
    def value(volatility):
        model = js.BlackScholes(**WILD | {"volatility": volatility})
        return js.price(model, CALL, paths=2**16, key=KEY)

    volatilities = [0.2, 2.0]
    result = jax.vmap(value)(jnp.array(volatilities))
    assert_matches(result, np.array([grid_call(volatility=x) for x in volatilities]), 2e-4)
    assert not result.status.doubtful.any()


@pytest.mark.parametrize(
    ("amount", "volatility"),
    [(lambda x: abs(x - 100), 2.0), (lambda x: x**3 / 1e4 - 100, 0.6)],
    ids=["straddle", "power"],
)
@pytest.mark.slow
def test_a_payoff_of_ones_own(amount, volatility):
    market = WILD | {"volatility": volatility, "dividend_yield": 0.4}
    option = js.Bermudan(lambda t, x: amount(x[0]), DATES)
    result = js.price(js.BlackScholes(**market), option, paths=2**16, key=KEY)
    assert_matches(result, grids.bermudan(amount, DATES, **market), 5e-4)
    assert result.stderr < 1e-3 * result.value


@pytest.mark.slow
def test_a_call_on_two_assets():
    market = WILD | {"spot": [100.0, 80.0], "volatility": [2.0, 1.5], "correlation": 0.3}
    option = js.Bermudan(js.MaxCall(100.0), DATES)
    result = js.price(js.BlackScholes(**market), option, paths=2**17, key=KEY)
    truth = grids.bermudan(lambda a, b: np.maximum(a, b) - 100, DATES, **market)
    assert_matches(result, truth, 1e-3)
    assert result.stderr < 1e-3 * result.value


@pytest.mark.slow
def test_heston_far_outside_the_feller_condition():
    """The value is from QuantLib 1.44's finite differences."""
    model = js.Heston(100.0, 0.05, 0.04, 1.0, 0.04, 2.0, -0.7)
    result = js.price(model, js.American(js.Put(100.0), 1.0), paths=2**19, key=KEY)
    assert_matches(result, 3.139, 0.004, errors=0)


@pytest.mark.slow
@unoptimised
def test_a_step_that_has_no_derivative_is_priced_without_a_drift():
    class Looping(js.Model):
        spot: float
        rate: float

        positive = True

        def step(self, start, end, state, normals):
            shock = jax.lax.while_loop(lambda z: z[0] > 9, lambda z: z - 1, normals)
            return state * jnp.exp((end - start) ** 0.5 * shock - (end - start) / 2)

    result = js.price(Looping(100.0, 0.0), js.Bermudan(js.Call(100.0), [1.0]), paths=2**16, key=KEY)
    assert_matches(result, europeans.black_scholes(100.0, 1.0, 100.0, 0.0, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(("volatility", "dividend_yield"), [(3.0, 0.0), (2.0, -0.01)])
def test_paths_are_reined_in_before_they_overflow(volatility, dividend_yield):
    """Over 50 years at such a volatility, a call is worth its discounted forward."""
    model = js.BlackScholes(100.0, 0.05, volatility, dividend_yield)
    result = js.price(model, js.American(js.Call(100.0), 50.0), paths=2**15, key=KEY)
    assert_matches(result, 100 * np.exp(-50 * dividend_yield), 5e-4)


@pytest.mark.slow
def test_a_few_points_out_of_the_money_do_not_upset_the_fit():
    """On this key, a high degree on them feeds the control noise that grows from date to date."""
    case = sweep.draw(1199)
    found = sweep.outcome(case, jax.random.key(1199), paths=2**14)
    assert abs(found.miss) < 1
    assert found.stderr < 1e-3 * found.value


@pytest.mark.slow
def test_a_power_gets_its_numeraire_though_the_prices_are_not_wide():
    model, option = js.BlackScholes(1.0, 0.0, 0.5), js.Bermudan(lambda t, x: x[0] ** 5, [1, 2])
    assert_matches(js.price(model, option, paths=2**15, key=KEY), np.exp(5), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spot", "maturity", "volatility", "dividend"),
    [(200.0, 1.0, 0.3, 120.0), (125.0, 2.0, 0.5, 37.5)],
)
def test_a_dividend_that_takes_most_of_a_low_price(spot, maturity, volatility, dividend):
    """Nobody exercises before it. QuantLib's grid does not reach the prices that it leaves, so
    its puts from that day on are averaged over the price then."""
    case = sweep.Case(-1, spot, maturity, volatility, 0.05, 0.0)
    wait, normals = maturity / 2, np.linspace(-6, 6, 601)
    moves = (0.05 - volatility**2 / 2) * wait + volatility * wait**0.5 * normals
    left = np.maximum(spot * np.exp(moves) - dividend, 1e-4 * spot * np.exp(moves))
    puts = [sweep.quantlib(case._replace(spot=price, maturity=wait)) for price in left]
    truth = np.exp(-0.05 * wait) * np.average(puts, weights=norm.pdf(normals))

    model = js.BlackScholes(spot, 0.05, volatility, cash_dividends=js.CashDividends(wait, dividend))
    put = js.American(js.Put(sweep.STRIKE), maturity)
    assert_matches(js.price(model, put, key=KEY), truth, 5e-4)
