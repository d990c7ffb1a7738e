"""The future value of a book, against closed forms and a grid."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import jaxstop as js
from jaxstop.backend.chunks import Chunks
from jaxstop.backend.user_code import has_user_code
from jaxstop.defaults.method_for_values import method_for_values
from jaxstop.monte_carlo.exposure.netting_set import Valued
from jaxstop.monte_carlo.exposure.profiles import profiles_of
from jaxstop.problem import Problem
from jaxstop.results.status import Status
from reference import cases, exposures, grids

from .common import (
    DATES,
    KEY,
    MARKET,
    MODEL,
    PUT,
    assert_matches,
    every_jax,
    grid_put,
    internal,
    unoptimised,
)

ROW = cases.group("exposure")[0]
TIMES = np.array([0.1, 0.25, 0.4, 0.6, 0.75, 0.9])
RATES = {"rate": 0.04, "mean_reversion": 0.1, "volatility": 0.012}
PERIODS = [1.0, 2.0, 3.0, 4.0, 5.0]


def assert_profile(figure, truth, share_of_peak=0.01):
    """Values that are small beside the peak are allowed less, or anything would pass for them."""
    peak = np.abs(truth).max()
    allowed = share_of_peak * np.minimum(peak, peak / 20 + 5 * np.abs(truth))
    assert np.all(np.abs(np.asarray(figure.value) - truth) <= allowed), (figure, truth)


def assert_all_figures(found, truths):
    assert_profile(found.expected_positive, truths[0])
    assert_profile(found.expected_negative, truths[1])
    assert_profile(found.potential, truths[2], 0.02)


def european(sign, strike, maturity):
    def value(time, prices):
        left = maturity - time
        worth = exposures.european_value(sign, strike, left, prices, 0.06, 0.2)
        return (left >= 0) * worth

    return value


@internal
@pytest.mark.parametrize("miss", [0.0, 0.5])
def test_the_figures_of_plain_netted_values(miss):
    chunks = Chunks(2**16, 2**10, replicates=32)
    values = np.random.default_rng(0).normal([[1], [-0.5]], 2, (64, 2, 2**10)).astype(np.float32)
    found = Valued(values, None, np.full_like(values, 0.9))
    misses = np.full((64, 2), miss * 2**10, np.float32)
    (above, below, potential), _, status, *_ = profiles_of(
        found, misses, np.float32(0.95), Status.of([]), chunks
    )
    means = np.array([1, -0.5])
    positive = 0.9 * (means * norm.cdf(means / 2) + 2 * norm.pdf(means / 2))
    assert status.doubtful == (miss > 0)
    if not miss:
        assert_matches(above, positive)
        assert_matches(below, 0.9 * means - positive)
        assert_matches(potential, means + 2 * norm.ppf(0.95))


@every_jax
def test_a_bermudan_put_on_its_dates():
    model, put = cases.problem(ROW)
    found = js.exposure(model, put, put.dates, key=KEY)
    assert_all_figures(found, [ROW["expected_positive"], np.zeros(8), ROW["quantile_95"]])
    assert "potential, at 0.95" in str(found)
    drawn = js.plot_exposure(found, ax=Figure().subplots()).lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, found.expected_positive.value)


@pytest.mark.slow
def test_between_dates_and_after_the_last():
    times = [0.0, *TIMES, 1.5]
    found = js.exposure(MODEL, PUT, times, key=KEY, positions=-2.0)
    truth = [grid_put(), *exposures.bermudan_put_exposure(40.0, DATES, TIMES, **MARKET), 0]
    assert_profile(found.expected_negative, -2 * np.array(truth))
    assert not found.expected_positive.value.any() and not found.potential.value.any()


@pytest.mark.slow
def test_european_options_are_netted():
    terms, sizes = [(1, 36.0, 1.0), (-1, 38.0, 0.5), (1, 42.0, 0.75)], [1.0, -1.5, -0.5]
    book = [js.Bermudan({1: js.Call, -1: js.Put}[s](k), [end]) for s, k, end in terms]
    found = js.exposure(MODEL, book, TIMES, key=KEY, positions=sizes, quantile=0.99)

    def value(time, prices):
        return np.dot(sizes, [european(*own)(time, prices) for own in terms])

    assert_all_figures(found, exposures.profile(value, TIMES, **MARKET, quantile=0.99))


@pytest.mark.slow
@pytest.mark.parametrize("entry", [None, 1.0])
def test_a_swap_and_the_swap_that_a_swaption_becomes(entry):
    times, closed_form = [1.2, 2.0, 2.5, 3.9, 4.5], exposures.HullWhite(**RATES)
    swaption = js.BermudanSwaption(0.041, [1.0], 5.0, periods=PERIODS)
    contract = swaption if entry else js.Swap(0.041, PERIODS)
    found = js.exposure(js.HullWhite(**RATES), contract, times, key=KEY)
    truths = np.transpose([closed_form.swap_exposure(0.041, PERIODS, t, entry) for t in times])
    assert_profile(found.expected_positive, truths[0])
    assert_profile(found.expected_negative, truths[1])


@pytest.mark.slow
def test_a_swap_is_worth_its_bonds():
    model, swap = js.HullWhite(**RATES), js.Swap(0.05, PERIODS, payer=False, notional=100.0)

    def worth(rate):
        bonds = np.exp(-rate * np.array(PERIODS))
        return 100 * (0.05 * bonds[1:].sum() - bonds[0] + bonds[-1])

    assert float(js.price(model, swap)) == pytest.approx(worth(0.04), rel=1e-4)
    found = js.greeks(model, swap, key=KEY, paths=2**13)
    assert_matches(found.price, worth(0.04), 1e-4)
    assert_matches(found.rho, grids.slope(worth, 0.04, 1e-4), 1e-3)


@pytest.mark.slow
def test_the_derivatives_of_an_exposure():
    def expected(spot, rate, volatility, strike):
        model, put = js.BlackScholes(spot, rate, volatility), js.Bermudan(js.Put(strike), DATES)
        return js.exposure(model, put, TIMES, key=KEY).expected_positive.value.sum()

    def on_grid(spot, rate, volatility, strike):
        return exposures.bermudan_put_exposure(strike, DATES, TIMES, spot, rate, volatility).sum()

    at = np.array([36.0, 0.06, 0.2, 38.0])
    truths = [
        (on_grid(*at + bump) - on_grid(*at - bump)) / (2 * bump.sum()) for bump in np.diag(at / 200)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: expected(*x)))(at), truths, rtol=0.04)


@pytest.mark.slow
def test_a_quantile_has_a_derivative_and_all_composes_with_vmap():
    call, spots = js.Bermudan(js.Call(36.0), [1.0]), jnp.array([33.0, 40.0])

    def potential(spot):
        model = dataclasses.replace(MODEL, spot=spot)
        return js.exposure(model, call, [0.5], key=KEY).potential.value[0]

    def truth(spot):
        return exposures.profile(european(1, 36.0, 1.0), [0.5], spot, 0.06, 0.2)[2, 0]

    values, slopes = jax.vmap(jax.value_and_grad(potential))(spots)
    np.testing.assert_allclose(values, [truth(x) for x in spots.tolist()], rtol=0.01)
    np.testing.assert_allclose(slopes, [grids.slope(truth, x, 0.01) for x in spots.tolist()], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        js.American(js.Put(40.0), 1.0, steps=24),
        js.Swing(js.Put(40.0), DATES, rights=2),
        js.Bermudan(js.RunningAverage(js.Call(36.0)), DATES),
        js.Bermudan(js.KnockOut(js.Call(36.0), upper=45.0, continuous=True), DATES),
        js.Storage(DATES, capacity=2.0, injection=1.0, withdrawal=1.0, initial=1.0),
        js.CallableNote(DATES, 1.0, lambda t, x: jnp.minimum(x[0], 36.0), 36.0),
    ],
    ids=["American", "swing", "average", "barrier", "store", "note"],
)
def test_before_any_payment_the_two_expectations_add_up_to_the_price(contract):
    found = js.exposure(MODEL, contract, [0.0, 0.02, 0.6], key=KEY, paths=2**15)
    net = found.expected_positive.value + found.expected_negative.value
    np.testing.assert_allclose(net[:2], js.price(MODEL, contract, key=KEY).value, rtol=0.01)


@pytest.mark.slow
def test_today_is_right_where_all_assets_tie_at_the_money():
    case = cases.named("max-call, 5 like assets, spot 100")
    found = js.exposure(*cases.problem(case), [0.0, 0.02], key=KEY)
    assert_profile(found.expected_positive, case["lower"], 0.003)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0.5, 0.2]}, "times must"),
        ({"times": [-1.0]}, "times must"),
        ({"quantile": 95}, "between 0 and 1"),
        ({"positions": [1, 2]}, "each of the 1 contracts"),
        ({"positions": np.nan}, "positions must"),
        ({"contracts": []}, "empty"),
        ({"paths": 2**28}, "limit"),
        ({"collateral": 5.0}, "collateral must be a Collateral"),
        ({"keep_paths": "no"}, "keep_paths must be True or False"),
        ({"method": js.Quadrature()}, "method must"),
        ({"model": js.Paths(np.ones((8, 4)), DATES, 0.0)}, "model must"),
        ({"contracts": js.Swap(0.04, PERIODS)}, "model of bond prices"),
    ],
)
@unoptimised
def test_bad_input_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.exposure(**{"model": MODEL, "contracts": PUT, "times": DATES, "key": KEY} | arguments)


@pytest.mark.slow
def test_what_an_americans_grid_loses_is_in_its_error():
    model = js.ClewlowStrickland(js.Curve([0.4, 0.9, 3.0], [95.0, 108.0, 101.0]), 0.05, 0.5, 3.0)
    truth = float(js.price(model, js.American(js.Put(104.0), 1.02, steps=400)))
    with pytest.warns(js.AccuracyWarning, match="more steps"):
        found = js.exposure(model, js.American(js.Put(104.0), 1.02, steps=12), [0.0], key=KEY)
    lost = truth - float(found.expected_positive.value[0])
    assert found.expected_positive.stderr[0] == pytest.approx(lost, rel=0.3)


NEAR_EXPIRY = np.array([0.1, 0.5, 0.9, 0.97, 0.99, 0.997])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "sizes", "allowed"),
    [
        ([(1, 52.0)], [1], 0.03),
        ([(-1, 25.0)], [1], 0.03),
        ([(1, 34.0), (1, 36.0), (1, 38.0)], [1, -2, 1], 0.01),
    ],
    ids=["far call", "far put", "butterfly"],
)
def test_the_tails_hold_up_to_expiry(terms, sizes, allowed):
    book = [js.European({1: js.Call, -1: js.Put}[sign](strike), 1.0) for sign, strike in terms]
    found = js.exposure(MODEL, book, NEAR_EXPIRY, key=KEY, positions=sizes)

    def value(time, prices):
        return np.dot(sizes, [european(*own, 1.0)(time, prices) for own in terms])

    positive, _, potential = exposures.profile(value, NEAR_EXPIRY, **MARKET)
    assert_profile(found.expected_positive, positive, allowed)
    np.testing.assert_allclose(found.potential.value, potential, atol=2 * allowed * potential.max())


@internal
def test_the_default_method_holds_nothing_that_would_be_traced_on_every_call():
    method = method_for_values(Problem.of(MODEL, PUT).fitting, contracts=1)
    assert not has_user_code(jax.tree.map(lambda leaf: leaf, method))
