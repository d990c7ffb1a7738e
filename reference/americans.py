"""American prices found without regression."""

import numpy as np
import QuantLib as ql

from .europeans import black_scholes, flat_curve


def quantlib(sign, strike, model, days_left=365):
    """A call (sign 1) or a put (-1), by finite differences. Dividends fall on whole days."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), float(model.volatility), days)
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(model.spot))),
        flat_curve(float(model.rate)),
        ql.BlackVolTermStructureHandle(surface),
    )
    cash = model.cash_dividends
    times, amounts = (cash.times.tolist(), cash.amounts.tolist()) if cash else ([], [])
    dividends = ql.DividendVector([today + round(365 * time) for time in times], amounts)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(sign, strike), ql.AmericanExercise(today, today + days_left)
    )
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, dividends, 4000, 800))
    return option.NPV()


def basket_put_lower_bound(assets, rate, volatility, correlation, maturity, dates=200, paths=2**17):
    """The value and error of one simple rule for a put struck at the spots, which are all 100.

    The rule exercises below a threshold on the basket, taken from a tree for one asset of the
    basket's volatility. The European put on the geometric mean, stopped alike, is the control.
    """
    joint = volatility * np.sqrt(correlation + (1 - correlation) / assets)
    step, drag = maturity / dates, (volatility**2 - joint**2) / 2
    thresholds, generator = _thresholds(rate, joint, step, dates), np.random.default_rng(0)

    def control(geometric, left):
        return black_scholes(100.0, left, geometric * np.exp(-drag * left), rate, joint)

    logs, excess = np.zeros((assets, paths)), []
    for date, threshold in enumerate(thresholds, 1):
        normals = generator.standard_normal((assets + 1, logs.shape[1]))
        shocks = np.sqrt(correlation) * normals[0] + np.sqrt(1 - correlation) * normals[1:]
        logs += (rate - volatility**2 / 2) * step + volatility * np.sqrt(step) * shocks
        basket = 100 * np.exp(logs).mean(0)
        stops = (basket < threshold) | (date == dates)
        hedge = control(100 * np.exp(logs[:, stops].mean(0)), max(maturity - date * step, 1e-12))
        excess.append(np.exp(-rate * date * step) * (np.maximum(100 - basket[stops], 0) - hedge))
        logs = logs[:, ~stops]
    excess = np.concatenate(excess)
    return control(100.0, maturity) + excess.mean(), excess.std() / np.sqrt(paths)


def _thresholds(rate, volatility, step, dates, levels=10):
    """On each date, the highest node of a binomial tree at which a put at 100 is exercised."""
    up, growth = np.exp(volatility * np.sqrt(step / levels)), np.exp(rate * step / levels)
    chance, last = (growth - 1 / up) / (up - 1 / up), dates * levels
    values, thresholds = np.zeros(last + 1), []
    for level in range(last, 0, -1):
        if level % levels == 0:
            prices = 100 * up ** np.arange(-level, level + 1, 2)
            thresholds.append(prices[100 - prices > values].max(initial=0))
            values = np.maximum(values, 100 - prices)
        values = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
    return thresholds[::-1]
