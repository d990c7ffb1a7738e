"""Random stores, swings, swaptions and callable bonds on real calendars, with their right values.

Each family is a function from a case's number to a `Trade`.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

import jaxstop as js

from . import decisions, gaussian_rates

MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# A price may miss by this share of the truth, plus this many of its own errors.
SHARE, ERRORS = 2e-3, 4
# A worthless contract has no share to miss by. This is far under a cent.
NOTHING = 1e-9


class Trade(NamedTuple):
    kind: str
    model: object
    contract: object
    truth: Callable[[], float]
    needs_key: bool = False


class Outcome(NamedTuple):
    truth: float
    value: float
    stderr: float
    warning: str

    @property
    def miss(self):
        """As a share of what is allowed. NaN is as bad as can be."""
        allowed = SHARE * abs(self.truth) + ERRORS * self.stderr + NOTHING
        return np.nan_to_num((self.value - self.truth) / allowed, nan=np.inf)


def outcome(trade, key):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = js.price(trade.model, trade.contract, key=key)
    warning = "; ".join(str(x.message) for x in caught)
    return Outcome(trade.truth(), float(result.value), float(result.stderr), warning)


def inventory(number):
    """Volumes are whole numbers with no common unit, so that the oracle can try every trade."""
    random = np.random.default_rng([1, number])
    is_weekly = random.random() < 0.15
    days = np.roll(MONTH_LENGTHS, random.integers(12))
    days = np.full(52, 7) if is_weekly else np.resize(days, random.choice([6, 12, 12, 12, 24]))
    dates, months = np.cumsum(days) / 365, np.cumsum(days) // 31
    seasons = random.uniform(0.03, 0.25) * np.cos(2 * np.pi * (dates + random.random()))
    forwards = 3 * (1 + seasons + 0.02 * random.normal(size=25)[months])
    volatility, speed = (
        random.choice([0, 1, 1, 1]) * random.uniform(0.1, 0.9),
        random.uniform(0.3, 6),
    )
    rate = random.uniform(0, 0.06)
    model = js.ClewlowStrickland(js.Curve(dates, forwards), rate, volatility, speed)
    chain = decisions.Chain(1, rate, volatility or 1e-7, speed, 1, 301 if volatility else 41)
    scales = forwards * np.exp(volatility**2 * np.expm1(-2 * speed * dates) / (4 * speed))
    profile = random.uniform(0.5, 1, 25)[months] if random.random() < 0.5 else 1

    if random.random() < 0.35:
        most = np.round(random.uniform(20, 30) * profile) * days
        least, low = np.round(random.choice([0, 0.3, 0.5]) * most), random.uniform(0.55, 0.85)
        totals = np.round(most.sum() * (low + np.array([0, random.uniform(0, 0.15)])))
        terms = dict(zip(("total_min", "total_max"), totals, strict=True))
        terms |= {"daily_min": least, "daily_max": most, "strike": random.uniform(2.7, 3.05)}
        swing = js.VolumeSwing(dates=dates, **terms)
        return Trade(
            "swing", model, swing, lambda: decisions.supply(chain, dates, **terms, scales=scales)
        )

    capacity, rates = random.integers(6000, 9000), random.uniform(30, 160, 2).round()
    initial = random.choice([0, random.integers(capacity // 3)])
    terms = {"capacity": capacity, "initial": initial, "final": random.choice([0, initial, None])}
    terms |= {"injection_cost": random.uniform(0, 0.04), "withdrawal_cost": random.uniform(0, 0.03)}
    has_ratchets = random.random() < 0.3
    if has_ratchets:
        (up, down), steps = rates * days[0], capacity * random.uniform(0.3, 0.8, 2) // 100 * 100
        terms["injection"] = lambda level: np.where(level < steps[0], up, up * 2 // 3)
        terms["withdrawal"] = lambda level: np.where(level > steps[1], down, down * 2 // 3)
    else:
        terms["injection"], terms["withdrawal"] = (np.round(x * profile) * days for x in rates)
    kind, store = "store with ratchets" if has_ratchets else "store", js.Storage(dates, **terms)
    return Trade(
        kind, model, store, lambda: decisions.storage(chain, dates, **terms, scales=scales)
    )


def _hull_white(random, factors):
    knots = np.array([0.5, 2, 5, 10, 20, 50])
    forwards = random.uniform(-0.005, 0.06) + np.cumsum(random.normal(0.001, 0.004, len(knots)))
    speeds = np.array([random.choice([0, random.uniform(-0.01, 0.15)]), random.uniform(0, 1)])
    volatilities, correlation = random.uniform(0.003, 0.016, 2), random.uniform(-0.9, 0.5)
    terms = speeds[:factors], volatilities[:factors], correlation * (factors > 1)
    rates = gaussian_rates.Rates(knots, forwards, *terms)
    return rates, js.HullWhite(js.Curve(knots, forwards), *terms)


def _schedule(random, start, count, years):
    """Payment times, each moved by up to three days as holidays do."""
    return start + years * np.arange(count + 1) + random.integers(0, 4, count + 1) / 365


def swaption(number):
    random = np.random.default_rng([2, number])
    if number % 3 == 2:
        return _caplet(random) if random.random() < 0.7 else _displaced_swaption(random)
    factors = 1 + number % 3
    rates, model = _hull_white(random, factors)
    count, years = random.choice([4, 10, 20, 28]), random.choice([0.5, 1, 1])
    start = (
        random.uniform(0.2, 50 - count * years) if random.random() < 0.6 else random.uniform(0.2, 3)
    )
    periods, payer = _schedule(random, start, count, years), random.random() < 0.4
    accruals = np.diff(periods) * 365 / 360
    dates = periods[: random.choice([1, count, count])] - random.choice([0, 2, 30]) / 365
    bonds = np.array([rates.discount(time) for time in periods])
    strike = (bonds[0] - bonds[-1]) / (accruals @ bonds[1:]) + random.normal(0, 0.007)
    terms = strike, dates, periods[-1], payer
    option = js.BermudanSwaption(*terms, periods=periods, accruals=accruals)
    return Trade(
        f"swaption, {factors} Hull-White factor(s)",
        model,
        option,
        lambda: gaussian_rates.swaption(rates, strike, dates, periods, accruals, payer),
        needs_key=factors > 1,
    )


def _correlation(random, resets):
    return np.exp(-random.uniform(0.01, 0.2) * abs(resets[:, None] - resets))


def _caplet(random):
    """A swaption on one period, whose price is Black's."""
    count, years = random.choice([10, 30, 50]), random.choice([0.5, 1, 1])
    times = np.append(0, _schedule(random, years, count - 1, years))
    forwards = random.uniform(0.01, 0.07) * (1 + 0.3 * np.sin(random.uniform(0, 0.3) * times[:-1]))
    volatilities = random.uniform(0.1, 0.7) * (1 - 0.3 * times[:-1] / times[-1])
    shift, reset, sign = random.choice([0, 0.02]), random.integers(1, count), random.choice([1, -1])
    correlation, factors = _correlation(random, times[:-1]), int(random.choice([1, 3]))
    model = js.LiborMarket(
        times, forwards, volatilities, correlation, displacement=shift, max_factors=factors
    )
    forward, deviation = forwards[reset] + shift, volatilities[reset] * times[reset] ** 0.5
    strike = forward * np.exp(min(deviation, 0.6) * random.normal())
    upper = np.log(forward / strike) / deviation + deviation / 2
    black = sign * (
        forward * norm.cdf(sign * upper) - strike * norm.cdf(sign * (upper - deviation))
    )
    lengths = np.diff(times)
    truth = black * lengths[reset] / np.prod((1 + lengths * forwards)[: reset + 1])
    option = js.BermudanSwaption(strike - shift, [times[reset]], times[reset + 1], sign > 0)
    return Trade("caplet, market model", model, option, lambda: truth, needs_key=True)


def _displaced_swaption(random):
    """With a displacement of one over the period, a market model is Ho and Lee's."""
    count, first, rate = random.choice([10, 30]), random.integers(1, 6), random.uniform(0, 0.06)
    volatility, periods = random.uniform(0.003, 0.014), np.arange(count + 1.0)
    rates = gaussian_rates.Rates(*map(np.atleast_1d, (1, rate, 0.0, volatility)))
    model = js.LiborMarket(periods, np.expm1(rate), volatility, displacement=1 - 1e-5)
    strike, payer, periods = rate + random.normal(0, 0.007), random.random() < 0.4, periods[first:]
    return Trade(
        "swaption, market model",
        model,
        js.BermudanSwaption(strike, periods[:-1], periods[-1], payer),
        lambda: gaussian_rates.swaption(
            rates, strike, periods[:-1], periods, np.diff(periods), payer
        ),
        needs_key=True,
    )


def callable_bond(number):
    random, factors = np.random.default_rng([3, number]), 2 if number % 3 == 2 else 1
    rates, model = _hull_white(random, factors)
    count, years = random.choice([9, 19, 27, 49]), random.choice([0.5, 1])
    dates = _schedule(random, random.uniform(0.03, years), count, years)
    coupon = random.choice([0, 1, 1, 1]) * max(100 * rates.forwards[2] + random.normal(0.5, 1), 0.1)
    coupons = coupon * years * (1 + random.choice([0, 0.02]) * dates)
    # A bond without coupons is called at what it has accreted to.
    accreted = 100 * np.exp((coupon == 0) * (rates.forwards[3] + 0.005) * (dates - dates[-1]))
    prices = accreted + random.choice([0, 3]) * np.maximum(1 - dates / 10, 0)
    places = np.arange(len(dates))
    has_call = (places >= random.integers(count)) & (places % random.choice([1, 1, 2, 4]) == 0)
    prices = np.where(has_call, prices, np.inf)
    return Trade(
        f"callable bond, {factors} Hull-White factor(s)",
        model,
        js.CallableNote(dates, coupons, 100, prices),
        lambda: gaussian_rates.callable_bond(rates, dates, coupons, prices),
        needs_key=factors > 1,
    )


FAMILIES = {"inventories": inventory, "swaptions": swaption, "callable bonds": callable_bond}
