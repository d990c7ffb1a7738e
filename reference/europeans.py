"""European puts, in closed form or from QuantLib. Arguments are those of the models."""

import numpy as np
import QuantLib
from scipy.stats import norm, poisson


def black(forward, strike, deviation):
    upper = np.log(forward / strike) / deviation + deviation / 2
    return strike * norm.cdf(deviation - upper) - forward * norm.cdf(-upper)


def black_scholes(strike, time, spot, rate, volatility, dividend_yield=0.0):
    forward = spot * np.exp((rate - dividend_yield) * time)
    return np.exp(-rate * time) * black(forward, strike, volatility * np.sqrt(time))


def bachelier(strike, time, spot, rate, volatility, dividend_yield):
    growth = rate - dividend_yield
    deviation = volatility * np.sqrt(np.expm1(2 * growth * time) / (2 * growth))
    depth = (strike - spot * np.exp(growth * time)) / deviation
    return np.exp(-rate * time) * deviation * (depth * norm.cdf(depth) + norm.pdf(depth))


def merton(strike, time, spot, rate, volatility, jump_intensity, jump_mean, jump_std):
    jumps, growth = np.arange(60), jump_mean + jump_std**2 / 2
    forwards = spot * np.exp((rate - jump_intensity * np.expm1(growth)) * time + jumps * growth)
    puts = black(forwards, strike, np.sqrt(volatility**2 * time + jumps * jump_std**2))
    return np.exp(-rate * time) * poisson.pmf(jumps, jump_intensity * time) @ puts


def mean_reverting(strike, time, spot, rate, volatility, mean_reversion, long_price):
    decay = np.exp(-mean_reversion * time)
    variance = volatility**2 * (1 - decay**2) / (2 * mean_reversion)
    forward = spot**decay * long_price ** (1 - decay) * np.exp(variance / 2)
    return np.exp(-rate * time) * black(forward, strike, np.sqrt(variance))


def flat_curve(rate):
    today = QuantLib.Settings.instance().evaluationDate
    curve = QuantLib.FlatForward(today, rate, QuantLib.Actual365Fixed())
    return QuantLib.YieldTermStructureHandle(curve)


def heston(
    strike, time, spot, rate, variance, mean_reversion, long_variance, vol_of_variance, correlation
):
    process = QuantLib.HestonProcess(
        flat_curve(rate),
        flat_curve(0.0),
        QuantLib.QuoteHandle(QuantLib.SimpleQuote(spot)),
        *(variance, mean_reversion, long_variance, vol_of_variance, correlation),
    )
    expiry = QuantLib.Settings.instance().evaluationDate + round(365 * time)
    option = QuantLib.VanillaOption(
        QuantLib.PlainVanillaPayoff(QuantLib.Option.Put, strike), QuantLib.EuropeanExercise(expiry)
    )
    option.setPricingEngine(QuantLib.AnalyticHestonEngine(QuantLib.HestonModel(process)))
    return option.NPV()


def hull_white(fixed_rate, time, rate, mean_reversion, volatility):
    """A payer swaption on one yearly period, which is a put on a bond."""
    model, coupon = QuantLib.HullWhite(flat_curve(rate), mean_reversion, volatility), 1 + fixed_rate
    return coupon * model.discountBondOption(QuantLib.Option.Put, 1 / coupon, time, time + 1)


def hull_white_swaption(expiry, periods, coupons, payer, rate, mean_reversion, volatility):
    """On a flat curve, by integrating QuantLib's bond prices under the expiry's forward measure."""
    model = QuantLib.HullWhite(flat_curve(rate), mean_reversion, volatility)
    variance = volatility**2 * -np.expm1(-2 * mean_reversion * expiry) / (2 * mean_reversion)
    normals = np.linspace(-7, 7, 2001)
    bonds = np.array(
        [
            [model.discountBond(expiry, float(time), short_rate) for time in periods]
            for short_rate in rate + np.sqrt(variance) * normals
        ]
    )
    swap = bonds[:, 0] - bonds[:, -1] - bonds[:, 1:] @ coupons
    payoff = np.maximum(swap if payer else -swap, 0)
    return np.exp(-rate * expiry) * np.average(payoff, weights=np.exp(-(normals**2) / 2))
