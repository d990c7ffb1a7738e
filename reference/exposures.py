"""Future values in closed form or on a grid, in NumPy and SciPy alone."""

import numpy as np
from scipy.stats import norm, qmc


def european_value(sign, strike, left, spot, rate, volatility):
    """Black and Scholes's call (sign 1) or put (-1), with this long left."""
    deviation = volatility * np.sqrt(np.maximum(left, 1e-14))
    above = (np.log(spot / strike) + rate * left) / deviation + deviation / 2
    paid = strike * np.exp(-rate * left) * norm.cdf(sign * (above - deviation))
    return sign * (spot * norm.cdf(sign * above) - paid)


def profile(value, times, spot, rate, volatility, quantile=0.95):
    """The three figures of a book whose `value(time, prices)` depends on no earlier price."""
    normals, rows = norm.ppf((np.arange(200_000) + 0.5) / 200_000), []
    for time in times:
        prices = spot * np.exp((rate - volatility**2 / 2) * time + volatility * time**0.5 * normals)
        values = value(time, prices)
        means = [np.exp(-rate * time) * f(values, 0).mean() for f in (np.maximum, np.minimum)]
        rows.append([*means, np.quantile(np.maximum(values, 0), quantile)])
    return np.transpose(rows)


def bermudan_put_exposure(strike, dates, times, spot, rate, volatility, points=1501):
    """The expected exposure. Values go back over a grid of log prices, and live paths forward."""
    steps = np.union1d(dates, times)
    logs = np.log(spot) + np.linspace(-7, 7, points) * volatility * steps[-1] ** 0.5
    payoff, spacing = np.maximum(strike - np.exp(logs), 0), logs[1] - logs[0]

    def kernel(length):
        moves = logs - logs[:, None] - (rate - volatility**2 / 2) * length
        weights = np.exp(-(moves**2) / (2 * volatility**2 * length))
        return np.exp(-rate * length) * weights / weights.sum(1, keepdims=True)

    kernels = [kernel(length) for length in np.diff(steps, prepend=0)]
    holding, history = np.zeros(points), []
    for time, back in zip(steps[::-1], kernels[::-1], strict=True):
        margin = np.where(time in dates and payoff > 0, payoff - holding, -np.inf)
        value = holding + np.maximum(margin, 0)
        # The share of each cell that goes on, so that the result is smooth in the parameters.
        slope = abs(np.gradient(payoff - holding, spacing)) + 1e-12
        history.append((value, np.clip(0.5 - margin / (slope * spacing), 0, 1)))
        holding = back @ value
    alive, found = 1.0 * (np.arange(points) == points // 2), {}
    for time, forward, (value, stays) in zip(steps, kernels, history[::-1], strict=True):
        alive = alive @ forward
        found[time], alive = alive @ value, alive * stays
    return np.array([found[time] for time in times])


class HullWhite:
    """One factor on a flat curve."""

    def __init__(self, rate, mean_reversion, volatility):
        self.rate, self.speed, self.volatility = rate, mean_reversion, volatility

    def duration(self, length):
        return -np.expm1(-self.speed * length) / self.speed

    def variance(self, time):
        return self.volatility**2 * -np.expm1(-2 * self.speed * time) / (2 * self.speed)

    def bond(self, time, maturity, excess):
        """`excess` is the short rate less today's forward rate."""
        duration = self.duration(maturity - time)
        convexity = duration**2 * self.variance(time) / 2
        return np.exp(-self.rate * (maturity - time) - duration * excess - convexity)

    def swap_exposure(self, fixed_rate, periods, time, entry=None):
        """The discounted means of a payer swap's positive and negative value, in its life.

        With an `entry` time it is the swap of a European swaption, held only if entered then.
        Under the measure of the bond that matures at `time`, the excess rates at the entry, at the
        last fixing and at `time` are jointly normal.
        """
        periods = np.asarray(periods, float)
        current = np.searchsorted(periods, time) - 1
        moments = np.array([entry or 0.0, periods[max(current, 0)], time]).clip(None, time)
        variances, decay = (
            self.variance(moments),
            np.exp(-self.speed * abs(moments - moments[:, None])),
        )
        means = -variances * self.duration(time - moments)
        covariance = np.minimum(variances, variances[:, None]) * decay
        normals = norm.ppf(qmc.Sobol(3, seed=0).random(2**18))
        values, vectors = np.linalg.eigh(covariance)
        entered, fixing, now = (means + normals @ (vectors * values.clip(0) ** 0.5)[:, ::-1].T).T

        def later(at, excess, first):
            bonds = self.bond(at, periods[first:, None], excess)
            return bonds[0] - bonds[-1] - fixed_rate * np.diff(periods[first:]) @ bonds[1:]

        value = later(time, now, current + 1)
        if current >= 0:
            start, end = periods[current : current + 2]
            coupon = 1 / self.bond(start, end, fixing) - 1 - fixed_rate * (end - start)
            value = value + coupon * self.bond(time, end, now)
        if entry is not None:
            value = value * (later(entry, entered, 0) > 0)
        return [np.exp(-self.rate * time) * f(value, 0).mean() for f in (np.maximum, np.minimum)]


def collateralised(value, times, period, held, spot, rate, volatility):
    """The discounted means of the positive and negative part of `value(time, prices)`, less what
    is `held(value)` for the value one margin period earlier."""
    normals, rows = norm.ppf(qmc.Sobol(2, seed=0).random(2**17)).T, []
    for time in times:
        call = max(time - period, 0)
        motion = call**0.5 * normals[0], (time - call) ** 0.5 * normals[1]
        before, now = (
            value(t, spot * np.exp((rate - volatility**2 / 2) * t + volatility * w))
            for t, w in ((call, motion[0]), (time, sum(motion)))
        )
        exposure = np.exp(-rate * time) * (now - held(before))
        rows.append([f(exposure, 0).mean() for f in (np.maximum, np.minimum)])
    return np.transpose(rows)
