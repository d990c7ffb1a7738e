"""Books in every verb, positions, queries of a policy, Europeans, and what a payoff declares."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from reference import europeans, grids

from .common import DATES, KEY, MARKET, MODEL, PLAIN, PUT, assert_matches, grid_put, unoptimised

pytestmark = unoptimised

STRIKES, POSITIONS = np.array([40.0, 36.0]), np.array([1.0, -2.0])
BOOK = [js.Bermudan(js.Put(strike), DATES) for strike in STRIKES]
ON_PATHS = {"key": KEY, "method": PLAIN, "paths": 2**14, "sampler": js.Sobol(), "control": True}
each_engine = pytest.mark.parametrize(
    "options",
    [{}, pytest.param(ON_PATHS, marks=pytest.mark.slow)],
    ids=["lattice", "Monte Carlo"],
)


def spread(**changes):
    return POSITIONS @ [grid_put(strike, **changes) for strike in STRIKES]


@each_engine
def test_a_european_is_black_and_scholes(options):
    found = js.price(MODEL, js.European(js.Put(40.0), 0.7), **options)
    assert_matches(found, europeans.black_scholes(40.0, 0.7, **MARKET), 1e-5)
    with pytest.raises(ValueError, match="maturity must be"):
        js.European(js.Put(40.0), -1)
    with pytest.raises(ValueError, match="would see only the last price"):
        js.European(js.RunningAverage(js.Put(40.0)), 1)


@each_engine
def test_positions_weight_the_total_and_no_entry(options):
    found = js.price(MODEL, BOOK, positions=POSITIONS, **options)
    assert_matches(found, np.array([grid_put(strike) for strike in STRIKES]), 2e-3)
    assert_matches(found.total, spread(), absolute=5e-3)
    assert 0 < found.total.stderr <= 1.001 * abs(POSITIONS) @ np.asarray(found.stderr)


@pytest.mark.slow
@each_engine
def test_positions_weight_the_greeks_of_the_total(options):
    total = js.greeks(MODEL, BOOK, positions=POSITIONS, **options).total
    assert_matches(total.delta, grids.slope(lambda x: spread(spot=x), 36.0, 0.05), absolute=0.01)
    assert total.sensitivities.spot.value == pytest.approx(float(total.delta), abs=1e-4)


def test_positions_that_do_not_suit_are_refused():
    with pytest.raises(ValueError, match="give the contract in a list"):
        js.price(MODEL, PUT, positions=2)
    with pytest.raises(ValueError, match="each of the 2 contracts"):
        js.price(MODEL, BOOK, positions=[1, 2, 3])
    with pytest.raises(ValueError, match="positions must be finite"):
        js.greeks(MODEL, BOOK, positions=[1, np.nan])


@each_engine
def test_a_book_gives_the_policies_that_fit_does(options):
    policies = pickle.loads(pickle.dumps(js.price(MODEL, BOOK, **options))).policies
    fitted = js.fit(MODEL, BOOK, key=options.get("key"), method=options.get("method"))
    assert len(policies) == len(fitted) == len(policies[1:]) + 1
    for own, other, strike in zip(policies, fitted, STRIKES, strict=True):
        value = own.continuation_value(0, 36.0)
        assert value == other.continuation_value(0, 36.0)
        assert value == pytest.approx(grid_put(strike, DATES[:-1]), rel=0.03)


@pytest.mark.slow
def test_a_books_figures_pickle_though_its_functions_do_not():
    found = js.price(MODEL, [js.Bermudan(lambda t, x: 40 - x[0], DATES)], **ON_PATHS)
    again = pickle.loads(pickle.dumps(found))
    assert again.value == found.value and len(found.policies) == 1 and again.policies is None


def test_no_policy_is_fitted_later_from_a_function_that_may_have_changed():
    assert js.price(MODEL, [js.Bermudan(lambda t, x: 40 - x[0], DATES)]).policies is None


@pytest.mark.slow
def test_a_tolerance_holds_for_the_total_of_a_single_position():
    options = {"key": KEY, "method": PLAIN, "paths": 2**12, "tolerance": 0.1}
    assert js.price(MODEL, [PUT], positions=5, **options).total.stderr <= 0.1


@pytest.mark.slow
def test_a_book_is_fitted_on_all_the_given_paths():
    times = np.array([0.0, 0.5, 1.0])
    prices = np.tile([36.0, 34.0, 38.0], (64, 1)) * np.linspace(0.9, 1.1, 64)[:, None] ** times
    paths = js.Paths(prices, times, rate=0.0, fitting_paths=64)
    (policy,) = js.fit(paths, [js.Bermudan(js.Put(40.0), times[1:])], key=KEY)
    assert policy.continuation_value(0, 34.0) == pytest.approx(2.0, abs=0.1)


def test_a_subclass_does_not_inherit_the_smoothness_of_a_built_in():
    class Digital(js.Call):
        def amount(self, time, prices, memory):
            return jnp.where(prices[0] > self.strike, 1.0, 0.0)

    with pytest.raises(NotImplementedError, match="jump"):
        js.greeks(MODEL, js.Bermudan(Digital(40.0), DATES), key=KEY)
    with pytest.raises(ValueError, match="a payoff already"):
        js.FunctionPayoff(js.RunningAverage(js.Call(40.0)))


@pytest.mark.slow
def test_bounds_of_a_book_hold_each_price():
    options = {"key": KEY, "paths": 2**14, "outer_paths": 64, "inner_paths": 64}
    found = js.bounds(MODEL, BOOK, policy=js.price(MODEL, BOOK).policies, **options)
    (low, high), truth = found.interval(0.999), np.array([grid_put(x) for x in STRIKES])
    assert np.all((low < truth) & (truth < high) & (high - low < 0.01 * truth))
    assert found.policy is None and len(found.policies) == 2 and "gap" in repr(found)


def test_a_policy_answers_by_time():
    policy = js.fit(MODEL, PUT)
    for number, time in enumerate(DATES):
        by_time = policy.continuation_value(time=time, state=[30.0, 38.0])
        np.testing.assert_array_equal(by_time, policy.continuation_value(number, [30.0, 38.0]))
    hidden = jax.vmap(lambda time: policy.continuation_value(time=time, state=38.0))
    assert np.isnan(hidden(jnp.array([0.5, 0.6]))).tolist() == [False, True]
    with pytest.raises(ValueError, match="time must be one of the dates"):
        policy.action(time=0.6, state=38.0)
    with pytest.raises(ValueError, match="write time="):
        policy.action(0.5, 38.0)
    with pytest.raises(ValueError, match="either the index of a date or a time"):
        policy.action(1, 38.0, time=0.5)


@pytest.mark.slow
def test_an_american_answers_at_any_time():
    policy = js.fit(MODEL, js.American(js.Put(40.0), 1.0))
    later = js.price(js.BlackScholes(38.0, 0.06, 0.2), js.American(js.Put(40.0), 0.6))
    assert policy.continuation_value(time=0.4, state=38.0) == pytest.approx(float(later), rel=5e-3)
    assert policy.should_exercise(time=0.4, state=[30.0, 38.0]).tolist() == [True, False]
    with pytest.raises(ValueError, match="from 0 to maturity"):
        policy.action(time=1.1, state=38.0)


@pytest.mark.slow
def test_a_policy_answers_on_an_array_of_levels():
    store = js.Storage(DATES, 4, 2, 2, initial=2)
    policy = js.fit(js.MeanReverting(20.0, 0.0, 0.5, 2.0, 20.0), store)
    prices, levels = np.array([12.0, 20.0, 30.0]), np.array([0.0, 1.0, 2.0, 4.0])
    for query in (policy.action, policy.continuation_value):
        one_by_one = [query(1, prices, level=level) for level in levels]
        np.testing.assert_allclose(query(1, prices, level=levels[:, None]), one_by_one, rtol=1e-6)
    assert policy.action(1, 30.0, level=levels).tolist() == [0, -1, -2, -2]
    with pytest.raises(ValueError, match=r"can hold before date 1; got \[?5"):
        policy.action(1, 30.0, level=[1, 5])
    with pytest.raises(ValueError, match="does not broadcast"):
        policy.action(1, prices, level=levels)


def test_a_function_that_is_declared_smooth_prices_as_the_built_in_does(tmp_path):
    def put(t, x):
        return 40 - x[0]

    found = js.price(MODEL, js.Bermudan(js.FunctionPayoff(put, smooth=True), DATES))
    assert found.value == pytest.approx(float(js.price(MODEL, PUT)), rel=1e-6)
    js.save(found.policy, tmp_path / "put")
    assert js.load(tmp_path / "put", payoff=put)._terms.is_smooth
    assert not js.Bermudan(put, DATES).terms(MODEL).is_smooth
