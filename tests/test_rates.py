"""Models of the yield curve with several factors, and with volatilities that change."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib
from scipy import integrate, stats

import jaxstop as js
from reference import cases, europeans, grids

from .common import KEY, assert_matches, unoptimised
from .models import mean, simulate

# With one date nothing is fitted.
EUROPEAN = {
    "method": js.LongstaffSchwartz(js.LeastSquares(), js.Hermite(degree=0), paths=64),
    "sampler": js.Sobol(),
    "paths": 2**16,
    "key": KEY,
}
BUCKETS = js.Curve([0.7, 2.0, 5.0], [0.02, 0.005, 0.012])
TIMES = np.array([0, 0.5, 1, 2, 4, 4.5, 5])
FORWARDS = np.array([0.01, -0.004, 0.02, 0.05, 0.06, 0.04])
VOLATILITIES = np.array([0.1, 0.5, 0.4, 0.3, 0.25, 0.35])
CORRELATION = np.exp(-0.3 * abs(TIMES[:-1, None] - TIMES[:-1]))
MARKET = js.LiborMarket(
    TIMES, FORWARDS, VOLATILITIES, CORRELATION, displacement=0.02, max_factors=2
)
BONDS = 1 / np.cumprod(1 + np.diff(TIMES) * FORWARDS)


def black_call(forward, strike, deviation):
    lead = np.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(lead) - strike * stats.norm.cdf(lead - deviation)


def test_a_curve_is_evaluated_and_integrated():
    curve = js.Curve([1, 2], [[1, 10], [3, 30]])
    assert curve([0, 0.9999999, 1, 7]).tolist() == [[1, 10], [3, 30], [3, 30], [3, 30]]
    assert curve.integral(0.5, [1, 3]).tolist() == [[0.5, 5], [6.5, 65]]
    assert curve.integral(0, 2, power=2).tolist() == [10, 1000]


def test_bonds_are_martingales_under_three_factors_and_a_volatility_curve():
    volatility = js.Curve([0.7, 5.0], [[0.02, 0.03, 0.01], [0.01, 0.05, 0.02]])
    correlation = [[1, -0.6, 0.2], [-0.6, 1, 0.1], [0.2, 0.1, 1]]
    model = js.HullWhite(js.Curve([2, 9], [0.01, 0.05]), [0, 25, -0.02], volatility, correlation)
    dates = [0.5, 1.5, 6.0]
    states, discounts = simulate(model, dates)
    bonds = [model.bond_prices(t, [t, 10], x) for t, x in zip(dates, states, strict=True)]
    today = np.exp(-np.array([[0.005, 0.42], [0.015, 0.42], [0.22, 0.42]]))
    assert_matches(mean(np.asarray(bonds) * discounts[:, None]), today, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.0, 0.15, 8.0])
def test_a_bond_option_under_a_volatility_curve_has_its_closed_form(speed):
    def loading(time):
        duration = -np.expm1(-speed) / speed if speed else 1.0
        return float(BUCKETS.values[np.searchsorted([0.7, 2], time)]) * duration * decay(time)

    def decay(time):
        return np.exp(-speed * (3 - time))

    variance, _ = integrate.quad(lambda t: loading(t) ** 2, 0, 3, points=[0.7, 2])
    truth = np.exp(-0.12) * black_call(1.041 * np.exp(-0.04), 1, variance**0.5)
    model, option = js.HullWhite(0.04, speed, BUCKETS), js.BermudanSwaption(0.041, [3], 4, False)
    assert js.price(model, option).value == pytest.approx(truth, rel=3e-4)
    assert_matches(js.price(model, option, **EUROPEAN), truth, 1e-4)


def test_a_european_swaption_under_two_factors_matches_quantlib():
    curve = europeans.flat_curve(0.03)
    theirs = QuantLib.G2(curve, 0.05, 0.012, 0.9, 0.02, -0.7)
    truth = 1.04 * theirs.discountBondOption(QuantLib.Option.Put, 1 / 1.04, 4.0, 5.0)
    model = js.HullWhite(0.03, [0.05, 0.9], [0.012, 0.02], -0.7)
    assert_matches(js.price(model, js.BermudanSwaption(0.04, [4], 5), **EUROPEAN), truth, 1e-4)


@pytest.mark.slow
def test_two_factors_that_are_one_price_a_callable_bond_as_one_does():
    note = js.CallableNote(range(1, 7), 4.5, 100, 100)
    one = js.price(js.HullWhite(0.04, 0.1, BUCKETS), note)
    halves = js.Curve(BUCKETS.times, BUCKETS.values / 2)
    two = js.price(js.HullWhite(0.04, [0.1, 0.1], halves, 1), note, key=KEY, paths=2**17)
    assert_matches(two.premium, float(one.premium.value), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("row", cases.group("factors"), ids=lambda row: row["name"])
def test_bermudan_swaptions_under_two_factors_match_a_grid(row):
    result = js.price(*cases.problem(row), key=KEY, paths=2**18)
    assert result.value == pytest.approx(row["value"], rel=2e-3)
    assert result.stderr < 1e-3 * row["value"]


def test_bonds_are_martingales_in_the_market_model_between_its_times_too():
    dates = [0.2, 1.0, 3.3]
    states, discounts = simulate(MARKET, dates)
    bonds = [MARKET.bond_prices(t, [3.5, 5], x) for t, x in zip(dates, states, strict=True)]
    today = [BONDS[3] * (1 + 0.5 * 0.05), BONDS[5]]
    assert_matches(mean(np.asarray(bonds) * discounts[:, None]), np.array(today), 1e-5)
    assert np.all(states[:, 0] == np.float32(0.01)) and np.all(states[1, 2] == states[2, 2])


@pytest.mark.slow
def test_a_caplet_and_its_gradient_are_blacks_whatever_the_factors():
    def truth(forward=0.06, volatility=0.25):
        return BONDS[3] * black_call(forward + 0.02, 0.075, 2 * volatility) / (2 + forward)

    found = js.greeks(MARKET, js.BermudanSwaption(0.055, [4], 4.5), **EUROPEAN)
    slopes = jax.tree.map(lambda x: x[4], (found.delta, found.vega))
    assert_matches(found.price, truth(), 5e-4)
    assert_matches(slopes[0], grids.slope(lambda x: truth(forward=x), 0.06, 1e-5), 2e-3)
    assert_matches(slopes[1], grids.slope(lambda x: truth(volatility=x), 0.25, 1e-4), 2e-3)
    assert_matches(found.sensitivities.correlation, 0 * CORRELATION, errors=6, absolute=1e-5)


@pytest.mark.parametrize("correlation", [CORRELATION, 0.4], ids=["matrix", "number"])
def test_the_gradient_to_the_correlation_is_that_of_the_reduced_model(correlation):
    factors = 2 if np.ndim(correlation) else None

    def covariances(share):
        moved = share * np.asarray(correlation) + (1 - share) * np.ones_like(correlation)
        model = dataclasses.replace(MARKET, correlation=moved, max_factors=factors)
        loadings = model._prepared().loadings
        return jnp.einsum("if,jf->ij", loadings, loadings)

    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        truth = (covariances(0.9 + 1e-5) - covariances(0.9 - 1e-5)) / 2e-5
        np.testing.assert_allclose(jax.jacfwd(covariances)(0.9), truth, atol=1e-6)
        assert np.diag(covariances(0.9)) == pytest.approx(1)


def test_the_factors_are_the_rank_of_the_correlation():
    angles = np.linspace(0, 1, 6)
    model = js.LiborMarket(TIMES, 0.03, 0.2)
    for correlation, rank in ((1, 1), (np.cos(angles[:, None] - angles), 2), (0.5, 6)):
        assert dataclasses.replace(model, correlation=correlation).factors == rank
    stale = eqx.tree_at(lambda model: model.correlation, model, jnp.array(0.5))
    with pytest.raises(ValueError, match="keep the rank"):
        js.price(stale, js.BermudanSwaption(0.03, [1], 2), key=KEY)


@pytest.mark.slow
def test_a_swaption_in_the_market_model_matches_andersen_and_is_saved(tmp_path):
    row = cases.group("libor")[0]
    found = js.bounds(*cases.problem(row), key=KEY, paths=2**17, outer_paths=256, inner_paths=64)
    low, high = found.interval()
    assert row["interval"][0] < low < high < row["interval"][1]
    js.save(found.policy, tmp_path / "policy.npz")
    assert eqx.tree_equal(js.load(tmp_path / "policy.npz"), found.policy)


@pytest.mark.slow
def test_a_callable_bond_in_the_market_model_is_a_bond_less_a_receiver_swaption():
    coupons, options = 0.045 * np.diff(TIMES), {"key": KEY, "paths": 2**16}
    note = js.price(MARKET, js.CallableNote(TIMES[1:], coupons, 1, 1), **options)
    swaption = js.BermudanSwaption(0.045, TIMES[1:-1], 5, payer=False, periods=TIMES[1:])
    assert_matches(note.european, coupons @ BONDS + BONDS[-1], 2e-5)
    assert_matches(note.premium, -float(js.price(MARKET, swaption, **options).value), 4e-3)


@unoptimised
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.HullWhite(0.03, [0.1, 0.2], [0.01] * 3), "one entry a factor"),
        (lambda: js.HullWhite(0.03, [0.1] * 3, 0.01, -0.9), "correlation must be between"),
        (lambda: js.HullWhite(0.03, 0.1, js.Curve([1], [-0.01])), "volatility must be"),
        (lambda: js.HullWhite(0.03, [0.1, 0.2], 0.01).bond_prices(1, [2], 0.03), "a row for each"),
        (lambda: js.LiborMarket([1, 2], 0.03, 0.2), "start at 0"),
        (lambda: js.LiborMarket([0], 0.03, 0.2), "end of each period"),
        (lambda: js.LiborMarket([0, 2, 1], 0.03, 0.2), "strictly increasing"),
        (lambda: js.LiborMarket(TIMES, [0.03] * 7, 0.2), "each of the 6 periods"),
        (lambda: js.LiborMarket(TIMES, FORWARDS, 0.2), "raise displacement"),
        (lambda: js.LiborMarket(TIMES, 0.03, 0.2, displacement=0.6), "displacement must be under"),
        (lambda: js.LiborMarket(TIMES, 0.03, 0.2, np.nan), "correlation must be"),
        (lambda: js.LiborMarket(TIMES, 0.03, 0.2, 0.6, max_factors=3), "equal eigenvalues"),
        (lambda: MARKET.bond_prices(0, [6], FORWARDS), "after the last of the model's times"),
        (
            lambda: js.price(MARKET, js.BermudanSwaption(0.03, [4, 5], 6), key=KEY),
            "after the last of the model's times",
        ),
        (
            lambda: js.price(MARKET, js.CallableNote([1, 6], 1, 100, 100), key=KEY),
            "after the last of the model's times",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
