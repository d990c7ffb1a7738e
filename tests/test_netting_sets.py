"""Large books, collateral, CVA, and the exposure of a hybrid."""

import dataclasses
import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop.backend.linearity import is_affine
from reference import exposures, grids, netting_sets
from reference.hybrids import TwoCurrencies

from .common import DATES, KEY, MARKET, MODEL, assert_matches, compiles_nothing, every_jax
from .test_exposure import TIMES, assert_profile, european

MONTHS = [3, 12, 17, 30, 48, 61]
YEARS = np.array(MONTHS) / 12
RATES = {"rate": 0.03, "mean_reversion": 0.1, "volatility": 0.012}
SHORT_RATE = js.HullWhite(**RATES)
SWAPS = netting_sets.swap_book(12)
PERIOD = 14 / 365
FORWARD = js.TermSheet(js.Pay(1.0, lambda s: s.prices[0] - 37))


def forward(time, prices):
    return prices - 37 * np.exp(-0.06 * (1 - time))


@functools.cache
def swap_exposure():
    return js.exposure(SHORT_RATE, SWAPS, YEARS, key=KEY, keep_paths=True, allocate=True)


@every_jax
def test_swaps_are_netted_by_date():
    values, discounts = netting_sets.swap_book_values(exposures.HullWhite(**RATES), 12, MONTHS)
    found = swap_exposure()
    assert_profile(found.expected_positive, (discounts * values.clip(0)).mean(1))
    assert_profile(found.expected_negative, (discounts * values.clip(None, 0)).mean(1))
    assert_profile(found.potential, np.quantile(values.clip(0), 0.95, 1), 0.02)


def test_the_kept_paths_give_the_figures():
    found = swap_exposure()
    assert found.values.shape == found.discounts.shape == (2**17, 6) and found.collateral is None
    positive = np.asarray(found.discounts, float) * np.maximum(np.asarray(found.values), 0)
    np.testing.assert_allclose(positive.mean(0), found.expected_positive.value, rtol=1e-4)


def test_cva_and_dva_weight_the_exposure_by_the_chance_of_default():
    found, intensity = swap_exposure(), js.Curve([1.2, 4.0], [0.01, 0.05])
    survival = np.exp(-0.01 * YEARS.clip(None, 1.2) - 0.05 * (YEARS - 1.2).clip(0))
    losses = -0.6 * np.diff(survival, prepend=1)
    cva, dva = found.cva(intensity, 0.4), found.dva(intensity, 0.4)
    assert float(cva) == pytest.approx(losses @ np.asarray(found.expected_positive.value), rel=1e-5)
    assert float(dva) == pytest.approx(
        -losses @ np.asarray(found.expected_negative.value), rel=1e-5
    )
    assert 0 < cva.stderr <= losses @ found.expected_positive.stderr
    assert float(pickle.loads(pickle.dumps(found)).cva(intensity, 0.4)) == float(cva)


def test_the_error_of_a_cva_is_the_spread_over_keys():
    def cva(seed):
        return js.exposure(SHORT_RATE, SWAPS, YEARS, key=jax.random.key(seed)).cva(0.03, 0.4)

    cva(0)
    with compiles_nothing():
        values, errors = np.transpose([(own.value, own.stderr) for own in map(cva, range(16))])
    assert 0.6 < values.std(ddof=1) / errors.mean() < 1.6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda found: found.cva(-0.01, 0.4), "intensity must be"),
        (lambda found: found.cva([0.01, 0.02], 0.4), "intensity has 2 values"),
        (lambda found: found.dva(0.01, 40), "recovery must be between 0 and 1"),
        (lambda found: dataclasses.replace(found, contributions=None).cva_shares(0, 0), "allocate"),
        (lambda _: js.Collateral(threshold=-1), "threshold must be"),
        (lambda _: js.Collateral(margin_period=np.inf), "margin_period must be"),
        (lambda _: js.Collateral(independent_amount=np.nan), "independent_amount must be"),
    ],
)
def test_bad_credit_and_collateral_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(swap_exposure())


def test_likely_slips_are_warned_of():
    with pytest.warns(js.AccuracyWarning, match="percentage"):
        swap_exposure().cva(2, 0.4)
    with pytest.warns(js.AccuracyWarning, match="contract 11 of the list: fixed_rate is 1 or more"):
        js.exposure(SHORT_RATE, [*SWAPS[1:], js.Swap(4, range(3))], YEARS, key=KEY)
    with pytest.warns(js.AccuracyWarning, match="contract 0 of the list: .* calendar years"):
        js.exposure(SHORT_RATE, [js.Swap(0.04, range(2027, 2030)), *SWAPS[1:]], YEARS, key=KEY)
    with pytest.warns(js.AccuracyWarning, match="number of days"):
        js.exposure(MODEL, FORWARD, TIMES, key=KEY, collateral=js.Collateral(margin_period=10))


@pytest.mark.slow
def test_each_share_of_the_cva_is_the_derivative_in_its_position():
    def cva(positions):
        return js.exposure(SHORT_RATE, SWAPS, YEARS, key=KEY, positions=positions).cva(0.03, 0.4)

    slopes = jax.grad(lambda positions: cva(positions).value)(jnp.ones(12))
    np.testing.assert_allclose(swap_exposure().cva_shares(0.03, 0.4).value, slopes, atol=2e-6)
    bump = 0.05 * (np.arange(12) == 4)
    np.testing.assert_allclose(slopes[4], (cva(1 + bump).value - cva(1 - bump).value) / 0.1, 0.01)


@pytest.mark.parametrize(
    ("terms", "held"),
    [
        ({}, lambda value: value),
        ({"threshold": 2}, lambda value: value - value.clip(-2, 2)),
        ({"independent_amount": 0.5, "margin_period": 0.2}, lambda value: value + 0.5),
        ({"threshold": np.inf}, lambda value: 0),
        ({"minimum_transfer": np.inf}, lambda value: 0),
    ],
)
def test_collateral_follows_the_value_one_margin_period_earlier(terms, held):
    found = js.exposure(MODEL, FORWARD, TIMES, key=KEY, collateral=js.Collateral(**terms))
    period = terms.get("margin_period", PERIOD)
    positive, negative = exposures.collateralised(forward, TIMES, period, held, **MARKET)
    assert_profile(found.expected_positive, positive, 0.003)
    assert_profile(found.expected_negative, negative, 0.003)


def test_a_call_for_less_than_the_minimum_transfer_is_not_made():
    agreement = js.Collateral(threshold=1, minimum_transfer=2, margin_period=0)
    found = js.exposure(MODEL, FORWARD, TIMES, key=KEY, collateral=agreement, keep_paths=True)
    values, held = np.asarray(found.values), np.zeros(len(found.values), np.float32)
    for time in range(len(TIMES)):
        wanted = values[:, time] - values[:, time].clip(-1, 1)
        held = np.where(abs(wanted - held) < 2, held, wanted)
        np.testing.assert_allclose(found.collateral[:, time], held, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0, 3])
def test_the_errors_of_two_fits_leave_a_collateralised_option_right(threshold):
    call, agreement = js.European(js.Call(36.0), 1.0), js.Collateral(threshold=threshold)
    found = js.exposure(MODEL, call, TIMES, key=KEY, collateral=agreement, allocate=True)
    truths = exposures.collateralised(
        european(1, 36.0, 1.0), TIMES, PERIOD, lambda x: (x - threshold).clip(0), **MARKET
    )
    assert_profile(found.expected_positive, truths[0], 0.005)
    assert_matches(found.expected_negative, truths[1], 1e-3, most_error=0.02)
    np.testing.assert_allclose(found.contributions.value[0], found.expected_positive.value, 1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_collateralised_cva_is_that_of_bumps():
    def cva(terms):
        spot, volatility, strike, threshold, least = terms
        book = [js.Bermudan(js.Put(strike), DATES), FORWARD]
        agreement = js.Collateral(threshold=threshold, minimum_transfer=least, margin_period=0.08)
        options = {"positions": [2, 0.5], "collateral": agreement, "keep_paths": True}
        found = js.exposure(
            js.BlackScholes(spot, 0.06, volatility), book, TIMES, key=KEY, **options
        )
        smooth = jnp.mean(found.discounts * (found.values + 0.01 * found.collateral))
        return jnp.stack([found.cva(0.05, 0.4).value, smooth])

    at = np.array([36.0, 0.2, 38.0, 1.0, 0.4], np.float32)
    bumps = np.diag([0.3, 0.01, 0.3, 0.1, 0.2])
    truths = np.transpose([(cva(at + bump) - cva(at - bump)) / (2 * bump.sum()) for bump in bumps])
    # Each is compared by what it does to its figure over a bump, since some are next to 0.
    misses = (np.asarray(jax.jacfwd(cva)(at)) - truths) * bumps.sum(0)
    assert np.all(abs(misses) < 0.03 * abs(truths * bumps.sum(0)).max(1, keepdims=True)), misses


@pytest.mark.slow
def test_the_shares_add_up_under_any_agreement():
    book = [js.European(js.Call(36.0), 1.0), FORWARD, js.TermSheet(js.Pay(0.5, -1))]
    agreement = js.Collateral(threshold=1, minimum_transfer=0.5, independent_amount=-0.3)
    found = js.exposure(MODEL, book, TIMES, key=KEY, collateral=agreement, allocate=True)
    shares = found.cva_shares(0.02, 0.4)
    assert shares.value.sum() == pytest.approx(float(found.cva(0.02, 0.4)), rel=1e-4)
    assert shares.value[2] < 0 < shares.value[0] and np.all(shares.stderr < 0.01 * shares.value[0])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, t: jnp.exp(t) * (x[0] - 2 * x.mean()) / 3 + jnp.where(t > 1, x[1], 4), True),
        (lambda x, t: x @ jnp.array([1.0, t]), True),
        (lambda x, t: x[0] * x[1], False),
        (lambda x, t: t / x[0], False),
        (lambda x, t: jnp.where(x[0] > t, 1.0, 0.0), False),
        (lambda x, t: x[0].astype(int) * 1.0, False),
        (lambda x, t: jnp.maximum(x[0], t), False),
        (lambda x, t: jax.lax.stop_gradient(x[0]), False),
    ],
)
@every_jax
def test_only_affine_amounts_are_taken_for_linear(function, expected):
    with jax.numpy_dtype_promotion("standard"):
        jaxpr = jax.make_jaxpr(function)(jnp.ones(2), jnp.ones(())).jaxpr
    assert is_affine(jaxpr, [True, False]) == expected


@pytest.mark.slow
def test_a_hybrid_nets_all_currencies_on_the_same_paths():
    """A forward and a call less a put on the exchange rate cancel on every path."""
    market, times = TwoCurrencies().model(), [0.0, 0.7, 1.9, 3.0]
    book = [
        js.on("USDEUR", js.European(js.Call(0.85), 3.0)),
        js.on("USDEUR", js.European(js.Put(0.85), 3.0)),
        js.TermSheet(js.Pay(3.0, lambda s: 0.85 - s["USDEUR"])),
        js.on("USD", js.TermSheet(js.Pay(3.0, 1.0))),
        js.TermSheet(js.Pay(3.0, lambda s: -s["USDEUR"])),
    ]
    found = js.exposure(market, book, times, key=KEY, positions=[1, -1, 1, 5, 5], paths=2**14)
    call = TwoCurrencies().european("currency call", 0.85, 3.0)
    assert np.all(found.expected_positive.value - found.expected_negative.value < 0.01 * call)
    alone = js.exposure(market, book, times, key=KEY, positions=[1, 0, 0, 0, 0], paths=2**14)
    assert_profile(alone.expected_positive, np.full(4, call))


@pytest.mark.slow
def test_foreign_contracts_average_to_their_prices():
    market, periods = TwoCurrencies().model(), [2.0, 3.0, 4.0]
    book = [
        js.on("USD", js.Swap(0.02, periods, notional=100)),
        js.on("USD", js.BermudanSwaption(0.04, periods[:2], 4.0, notional=100)),
        js.seasoned(js.on("SPX", js.TermSheet(js.Pay([0.2, 3], lambda s: s.prices[0] - 80))), 0.5),
    ]
    options = {"key": KEY, "paths": 2**14, "allocate": True, "positions": [1, 1, 1]}
    cash = js.TermSheet(js.Pay(2.0, 1000))  # With it, the exposure is positive on every path.
    found = js.exposure(market, [*book, cash], [0, 1, 2], **options | {"positions": 1})
    prices = [js.price(market, contract, key=KEY, paths=2**15).value for contract in book]
    np.testing.assert_allclose(found.contributions.value[:3], np.outer(prices, [1] * 3), rtol=0.01)


@pytest.mark.slow
def test_a_default_ends_only_the_contracts_on_that_part():
    def exposure(intensity):
        stock = js.Defaultable(js.BlackScholes(100, "EUR", 0.2), intensity)
        market = js.Hybrid({"EUR": 0.03, "ACME": stock})
        book = [js.on("ACME", js.TermSheet(js.Pay(2, 1.0))), js.TermSheet(js.Pay(2, -0.5))]
        found = js.exposure(market, book, [1.0], key=KEY)
        return found.expected_positive, found.expected_negative

    def truth(intensity):
        survival = np.exp(-intensity)
        return np.exp(-0.06) * np.array([survival * (survival - 0.5), (survival - 1) / 2])

    for found, expected in zip(exposure(0.2), truth(0.2), strict=True):
        assert_matches(found, expected, 1e-3)
    slopes = jax.jacfwd(lambda x: jnp.concatenate([own.value for own in exposure(x)]))(0.2)
    np.testing.assert_allclose(slopes, grids.slope(truth, 0.2, 1e-3), rtol=0.02)


@pytest.mark.slow
def test_swaps_and_their_dates_may_be_traced():
    def cva(swaps, recovery):
        found = js.exposure(SHORT_RATE, swaps, YEARS, key=KEY, paths=2**13)
        return found.cva(0.03, recovery).value

    plain = cva(SWAPS[:2], 0.4)
    batch = jax.jit(jax.vmap(cva, (None, 0)))(SWAPS[:2], jnp.array([0.4, 0.7, 1.5]))
    np.testing.assert_allclose(batch, [plain, plain / 2, np.nan], rtol=0.01)
    with pytest.raises(NotImplementedError, match="no derivative in its times"):
        jax.grad(cva)(SWAPS[:2], 0.4)

    def at_rate(rate):
        return cva([SWAPS[0], js.Swap(rate, range(5))], 0.4)

    np.testing.assert_allclose(jax.grad(at_rate)(0.04), grids.slope(at_rate, 0.04, 1e-3), 0.01)


def test_progress_is_shown(capsys):
    js.exposure(MODEL, FORWARD, TIMES, key=KEY, paths=2**13, progress=True)
    jax.effects_barrier()
    assert "scenarios: 100%" in capsys.readouterr().err


def test_a_time_on_a_date_does_not_depend_on_its_rounding_or_on_other_trades():
    last_payment = js.seasoned(js.TermSheet(js.Pay(10.2, 1.0)), 10.1)
    found = js.exposure(MODEL, last_payment, [0.1], key=KEY, paths=2**13)
    np.testing.assert_allclose(found.expected_positive.value, np.exp(-0.006), rtol=1e-4)
    just_paid = js.TermSheet(js.Pay([0.499995, 30.0], [1.0, 0.0]))
    assert not js.exposure(MODEL, just_paid, [0.5], key=KEY, paths=2**13).potential.value.any()


def test_a_swap_that_was_edited_is_converted_and_checked():
    edited = eqx.tree_at(lambda swap: swap.fixed_rate, SWAPS[0], float(SWAPS[0].fixed_rate))
    found = js.exposure(SHORT_RATE, [edited, *SWAPS[1:]], YEARS, key=KEY)
    np.testing.assert_array_equal(found.potential.value, swap_exposure().potential.value)
    backwards = eqx.tree_at(lambda swap: swap.periods, SWAPS[0], SWAPS[0].periods[::-1])
    with pytest.raises(ValueError, match="periods must be"):
        js.exposure(SHORT_RATE, backwards, YEARS, key=KEY)


@pytest.mark.slow
def test_a_discount_of_your_own_is_followed_and_never_leaks_into_other_trades():
    class FundedRates(js.HullWhite):
        def discount(self, start, end, state, normals):
            return super().discount(start, end, state, normals) * jnp.exp(-0.05 * (end - start))

    class FundedStock(js.BlackScholes):
        def discount(self, start, end, state, normals):
            return jnp.exp(-(self.rate + 0.05) * (end - start))

    bond = js.TermSheet(js.Pay(2.0, 1.0))
    found = js.exposure(FundedRates(**RATES), bond, [0.0, 1.0], key=KEY, paths=2**13)
    np.testing.assert_allclose(found.expected_positive.value, np.exp(-0.16), rtol=1e-3)
    market = js.Hybrid({"EUR": 0.03, "ACME": FundedStock(100, "EUR", 0.2)})
    with pytest.raises(ValueError, match="discount of its own"):
        js.exposure(market, [bond, js.on("ACME", bond)], [1.0], key=KEY)
