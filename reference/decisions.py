"""Contracts with cash flows, by dynamic programming on a Markov chain for the log price."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d


class Chain(NamedTuple):
    """A log price that reverts to a level, or with a speed of 0 drifts."""

    spot: float
    rate: float
    volatility: float
    speed: float = 0.0
    long_price: float | None = None
    points: int = 401

    def prices(self, horizon):
        moves = self._mean(np.log(self.spot), horizon) - np.log(self.spot)
        reach = 7 * self._variance(horizon) ** 0.5 + abs(moves)
        return np.sqrt(self.spot * (self.long_price or self.spot)) * np.exp(
            np.linspace(-reach, reach, self.points)
        )

    def step(self, starts, ends, length):
        """The discounted chance of going from each price to each."""
        misses = np.log(ends) - self._mean(np.log(starts), length)[:, None]
        weights = np.exp(-(misses**2) / (2 * self._variance(length))) + 1e-300
        return np.exp(-self.rate * length) * weights / weights.sum(1, keepdims=True)

    def _mean(self, logs, length):
        if not self.speed:
            return logs + (self.rate - self.volatility**2 / 2) * length
        level = np.log(self.long_price)
        return level + (logs - level) * np.exp(-self.speed * length)

    def _variance(self, length):
        if not self.speed:
            return self.volatility**2 * length
        return self.volatility**2 * -np.expm1(-2 * self.speed * length) / (2 * self.speed)


def solve(chain, dates, decide, modes=1):
    """Today's value in each mode. `decide(number, prices, later)` has a row a price."""
    dates, steps = np.asarray(dates, float), {}
    prices, values = chain.prices(dates[-1]), np.zeros((chain.points, modes))
    for number in range(len(dates) - 1, 0, -1):
        length = round(dates[number] - dates[number - 1], 6)
        if length not in steps:
            steps[length] = chain.step(prices, prices, length)
        values = steps[length] @ decide(number, prices[:, None], values)
    first = chain.step(np.array([chain.spot]), prices, dates[0])
    return first[0] @ decide(0, prices[:, None], values)


def callable_note(chain, dates, coupon, redemption, call_price):
    def decide(number, prices, later):
        if number == len(dates) - 1:
            return coupon + redemption(prices)
        return coupon + np.minimum(later, call_price)

    return solve(chain, dates, decide)[0]


# The worth of a level from which the terms cannot be met.
BREACH = -1e12


def storage(
    chain,
    dates,
    capacity,
    injection,
    withdrawal,
    initial=0,
    final=None,
    injection_cost=0,
    withdrawal_cost=0,
    unit=1,
    scales=1,
):
    """Every trade that is a multiple of `unit` is tried. `scales` multiply the prices by date."""
    scales = np.broadcast_to(scales, len(dates))
    capacity = np.broadcast_to(capacity, len(dates))
    levels = unit * np.arange(round(capacity.max() / unit) + 1)

    def most_units(rate, number):
        rates = rate(levels) if callable(rate) else np.broadcast_to(rate, len(dates))[number]
        return np.broadcast_to(np.asarray(rates) / unit + 1e-6, levels.shape).astype(int)

    def best_trade(later, price, most, step):
        """Trading `step` units again and again at a price."""
        paid = price * levels
        net, best = (later - paid)[:, ::step], np.empty_like(later)
        for units in np.unique(most):
            ahead = maximum_filter1d(net, units + 1, 1, None, "nearest", origin=-((units + 1) // 2))
            best[:, most == units] = ahead[:, ::step][:, most == units]
        return best + paid

    def decide(number, prices, later):
        prices = scales[number] * prices
        if number == len(dates) - 1:
            left = prices * levels if final is None else BREACH * (abs(levels - final) > unit / 2)
            later = later + left
        later = np.where(levels <= capacity[number] + unit / 2, later, BREACH)
        return np.maximum(
            best_trade(later, prices + injection_cost, most_units(injection, number), 1),
            best_trade(later, prices - withdrawal_cost, most_units(withdrawal, number), -1),
        )

    return solve(chain, dates, decide, len(levels))[round(initial / unit)]


def supply(chain, dates, strike, daily_min, daily_max, total_min, total_max, scales):
    """Every whole volume is tried. A mode is what has been taken beyond the least a date."""
    extras, least = np.subtract(daily_max, daily_min).astype(int), np.sum(daily_min)
    totals = np.arange(total_max - least + 1)

    def decide(number, prices, later):
        if number == len(dates) - 1:
            later = later + BREACH * (totals < total_min - least)
        gain, size = scales[number] * prices - strike, extras[number] + 1
        ahead = maximum_filter1d(
            later + gain * totals, size, 1, None, "nearest", origin=-(size // 2)
        )
        return ahead + gain * (daily_min[number] - totals)

    return solve(chain, dates, decide, len(totals))[0]
