"""Contracts that are already running, and paths to run them along."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from reference import identities, sheets, trades

from .common import DATES, KEY, MODEL, PUT, assert_matches, grid_put, unoptimised

STOCK = js.BlackScholes(100, 0.04, 0.25, 0.02)
RATES = js.HullWhite(0.03, 0.05, 0.01)
MONTHS = np.arange(1, 25) / 12
slow = pytest.mark.slow


def value(model, contract):
    return float(js.price(model, contract).value)


@unoptimised
def test_a_date_that_falls_today_is_still_to_come():
    assert_matches(js.price(MODEL, js.seasoned(PUT, 0.5)), grid_put(dates=[0, 0.25, 0.5]), 2e-5)


@unoptimised
def test_a_function_still_counts_time_from_the_start():
    for contract in (
        js.European(lambda t, x: t + 0 * x[0], 2),
        js.TermSheet(js.Pay([0.5, 2], lambda s: s.time * s.index)),
    ):
        assert value(STOCK, js.seasoned(contract, 1.5)) == pytest.approx(2 * np.exp(-0.02), 1e-5)


@slow
def test_an_average_goes_on_from_its_fixings():
    asian = js.Bermudan(js.RunningAverage(js.Put(40)), DATES)
    fixings = pd.Series([30.0, 33.0, 36.0], DATES[:3])
    found = js.price(MODEL, js.seasoned(asian, 0.8, fixings), key=KEY, paths=2**14)
    assert_matches(found, grid_put(160 - 99, [0.2]) / 4, 1e-4)


@unoptimised
def test_what_has_ended_is_worth_nothing_but_what_it_still_owes():
    barrier = js.Bermudan(js.KnockOut(js.Put(40), 45), DATES)
    assert value(MODEL, js.seasoned(barrier, 0.6, ([0.25, 0.5], [46, 36]))) == 0
    assert value(MODEL, js.seasoned(PUT, 1.1)) == 0
    sheet = js.TermSheet(
        js.Pay([1, 2], trades.stock, paid=[1.5, 2.5]), js.Trigger(1, lambda s: s.prices[0] > 100)
    )
    today = js.seasoned(sheet, 1.25, ([1], [120]))
    assert value(STOCK, today) == pytest.approx(120 * np.exp(-0.01), 1e-6)
    assert value(STOCK, js.seasoned(today, 0.25)) == pytest.approx(120, 1e-6)


@pytest.mark.parametrize(
    "contract",
    [
        trades.autocallable(watched=MONTHS),
        js.Bermudan(js.RunningAverage(js.Put(100)), MONTHS),
        js.Bermudan(js.KnockOut(js.Put(100), 130), MONTHS),
        js.Swap(0.03, MONTHS),
    ],
)
def test_a_missing_fixing_is_named_by_its_time(contract):
    for fixings in ((MONTHS[:1], [90]), (MONTHS[:2], [90, np.nan])):
        with pytest.raises(ValueError, match=r"fixing at time 0\.166667 is missing"):
            js.seasoned(contract, 0.2, fixings)


def test_fixings_that_could_be_misread_are_refused():
    barrier = js.European(js.KnockOut(js.Put(100), lower=80, continuous=True), 1)
    for cause, fixings in {
        "is missing": ([0.25], [[70, np.nan]]),
        "years from the contract's start; got": ([91, 182], [70, 70]),
        "today=start": pd.Series([70.0], pd.to_datetime(["2024-03-01"])),
        "a pair": [(0.25, 97), (0.5, 94.5)],
    }.items():
        with pytest.raises(ValueError, match=cause):
            js.seasoned(barrier, 0.6, fixings)
    today = js.seasoned(barrier, 0.6, ([0.25], [90]))
    with pytest.raises(ValueError, match="seasoned already"):
        js.seasoned(today, 0.1, ([0.65], [90]))
    with pytest.raises(ValueError, match="model's 2 assets"):
        js.price(js.BlackScholes([100, 100], 0, 0.2), today, key=KEY)


def test_a_trigger_at_any_time_sees_the_tracks_that_change_between_fixings():
    count = js.Track("n", DATES, lambda s: s["n"] + 1, 0)
    sheet = js.TermSheet(count, js.Trigger(js.Anytime(0, 1), lambda s: s["n"] >= 2, pays=1))
    assert [js.seasoned(sheet, elapsed).is_over for elapsed in (0.4, 0.6)] == [False, True]
    assert not js.seasoned(trades.CONVERTIBLE, 2.7).is_over


@slow
def test_simulated_paths_keep_their_models_default():
    risky, bond = js.Defaultable(STOCK, 0.05), js.TermSheet(js.Pay(1, 100), js.OnDefault(40))
    paths = js.simulate(risky, np.arange(13) / 12, key=KEY, paths=64)
    truth = 100 * np.exp(-0.09) - 40 * 0.05 * np.expm1(-0.09) / 0.09
    assert js.price(paths, bond, key=KEY).value == pytest.approx(truth, 1e-5)


@slow
@unoptimised
@pytest.mark.parametrize("seed", [0, 3])
def test_the_seasoned_value_and_the_cash_so_far_add_up_on_each_path(seed):
    """Without volatility the future is known, so the value is the cash that is still to come."""
    sheet, model = sheets.random_sheet(seed, has_rights=False), js.BlackScholes(97, 0, 0)
    times = sheets.times_of(sheet)
    elapsed = (times[2] + times[3]) / 2
    for prices in np.random.default_rng(seed).uniform(70, 130, (3, len(times), 1)):
        prices[3:] = 97
        found = value(model, js.seasoned(sheet, elapsed, (times[:3], prices[:3])))
        assert found == pytest.approx(sheets.cash_on_a_path(sheet, prices)[3:].sum(), abs=1e-3)


@slow
def test_the_seasoned_value_and_the_cash_so_far_average_to_todays_price():
    note = trades.autocallable(watched=trades.QUARTERS)
    today = js.price(STOCK, note)
    paths = js.simulate(STOCK, trades.QUARTERS, key=KEY, paths=2**15)
    paid = js.backtest(today.policy, paths).discounted_cash_flows[:, 0]
    first, spots = np.asarray(paths.values[:, 0, 0]), paths.values[:, 1, 0]
    # The first fixing matters only by the barriers that it lies between.
    kinds, ladder, later = np.digitize(first, [60, 70, 100]), np.linspace(40, 170, 521), 0
    for kind, fixing in enumerate([55, 65, 85]):
        aged = js.seasoned(note, 0.5, ([0.25], [fixing]))
        policy = js.fit(STOCK, aged)
        later += (kinds == kind) * np.interp(spots, ladder, policy.continuation_value(0, ladder))
    totals = paid + np.exp(-0.02) * later
    assert totals.mean() == pytest.approx(float(today.value), abs=4 * float(totals.std()) / 2**7.5)


@slow
def test_an_earlier_policy_serves_a_note_whose_tracks_have_moved(tmp_path):
    note, low = (
        trades.autocallable(watched=MONTHS, issuer_calls=True),
        js.BlackScholes(85, 0.04, 0.25, 0.02),
    )
    policy, fixings = js.fit(STOCK, note), (MONTHS[:9], [90, 80, 55, 60, 60, 65, 80, 80, 85])
    for elapsed in (0.55, 0.7):
        today = js.seasoned(note, elapsed, fixings)
        found = js.price(low, today, policy=policy, key=KEY, paths=2**16)
        assert_matches(found, value(low, today), 1e-4, most_error=1e-3)
        js.save(found.policy, tmp_path / "policy")
        policy = js.load(tmp_path / "policy")
    with pytest.raises(ValueError, match="the same contract"):
        js.price(low, js.seasoned(PUT, 0.1), policy=policy, key=KEY)


@slow
def test_a_running_swap_keeps_its_set_rate_in_its_exposure():
    swap = js.seasoned(js.Swap(0.03, [0, 1, 2], notional=100), 1.25, ([1], [0.05]))
    found = js.exposure(RATES, swap, [0, 0.5, 0.8], key=KEY, paths=2**13)
    assert_matches(found.expected_positive, 2 * np.exp(-0.03 * 0.75) * np.array([1, 1, 0]), 1e-4)


@slow
@unoptimised
def test_an_aged_contract_is_the_one_written_from_today():
    later, dates = np.array([0.2, 0.45]), np.array(DATES)
    pairs = [
        (
            js.Storage(dates, [5, 6, 7, 8], 3, 2, minimum=[2, 0, 1, 0]),
            js.Storage(later, [7, 8], 3, 2, initial=2, minimum=[1, 0]),
        ),
        (
            js.VolumeSwing(100, dates, daily_max=3, daily_min=1, total_min=5, total_max=7),
            js.VolumeSwing(100, later, daily_max=3, daily_min=1, total_min=3, total_max=5),
        ),
        (js.CallableNote(dates, [1, 2, 3, 4], 100, 101), js.CallableNote(later, [3, 4], 100, 101)),
        (identities.Plant(dates, 97), identities.Plant(later, 97)),
        (js.American(js.Put(100), 1), js.American(js.Put(100), 0.45)),
    ]
    for contract, fresh in pairs:
        assert value(STOCK, js.seasoned(contract, 0.55)) == pytest.approx(value(STOCK, fresh), 1e-5)
    swaption = js.BermudanSwaption(0.03, [1, 2, 3], 4, accruals=[1, 0.9, 0.8])
    fresh = js.BermudanSwaption(0.03, [0.5, 1.5], 2.5, accruals=[0.9, 0.8])
    assert value(RATES, js.seasoned(swaption, 1.5)) == pytest.approx(value(RATES, fresh), 1e-5)


class Ageing(js.CustomContract):
    """It moves up one mode on each date with a high price, and pays its mode and its date."""

    dates: jax.Array

    modes = 5

    def actions(self, date, mode, x):
        cash = 10 * mode + date.number + date.time
        return [js.Action(cash, mode + 1, x[0] > 100), js.Action(cash, allowed=x[0] <= 100)]


@unoptimised
def test_a_contract_of_your_own_goes_on_from_the_mode_that_its_past_leads_to():
    today = js.seasoned(Ageing(DATES), 0.8, (DATES[:3], [110, 90, 120]))
    result = js.price(js.BlackScholes(50, 0, 0), today)
    assert result.value == pytest.approx(24) and result.expected_level == pytest.approx(2, 1e-5)
    with pytest.raises(ValueError, match=r"time 0\.25 is missing"):
        js.seasoned(Ageing(DATES), 0.8)


@unoptimised
def test_a_store_takes_rates_that_depend_on_both_the_date_and_the_level():
    """Prices rise for certain, so it fills as fast as it can: 4, then 1, then 3 less a fifth."""
    forwards = js.ClewlowStrickland(js.Curve(DATES, [1, 2, 3, 50]), 0, 0, 1)
    injection = [4, lambda level: jnp.where(level > 3, 1.0, 0.5), lambda level: 3 - level / 5, 0]
    store = js.Storage(DATES, 10, injection, 10, final=0)
    assert value(forwards, store) == pytest.approx(7 * 50 - 4 - 2 - 6, 1e-4)
    with pytest.raises(ValueError, match="minimum = 6 cannot be met on date 1"):
        js.Storage(DATES, 10, injection, 10, minimum=[0, 6, 0, 0])


def test_simulated_paths_price_the_stock_and_keep_the_state_that_a_policy_reads():
    heston = js.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.5, -0.6)
    paths = js.simulate(heston, [0, 1], key=KEY, paths=50_000)
    assert paths.values.shape == (50_000, 2, 1) and (paths.values[:, 0] == 100).all()
    final = np.asarray(paths.values[:, 1, 0]) * float(paths.discount_factors[1])
    assert final.mean() == pytest.approx(100, abs=4 * float(final.std()) / len(final) ** 0.5)
    method = js.LongstaffSchwartz(js.LeastSquares(), js.Hermite(degree=1), paths=64)
    policy = js.fit(heston, js.European(js.Put(100), 1), key=KEY, method=method)
    cash = js.backtest(policy, paths).cash_flows[:, 0]
    np.testing.assert_allclose(cash, np.maximum(100 - paths.values[:, 1, 0], 0), atol=1e-4)
    with pytest.raises(ValueError, match="reads 2 numbers"):
        js.backtest(policy, js.Paths(paths.values, paths.times, 0.03))
