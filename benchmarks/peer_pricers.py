"""The two benchmark problems as other libraries price them. Each returns (value, stderr)."""

from typing import NamedTuple

import numpy as np
import QuantLib as ql
from pystopt import regression


class Case(NamedTuple):
    assets: int
    spot: float
    rate: float
    dividend_yield: float
    volatility: float
    strike: float
    is_call: bool
    years: int
    dates: int


MAX_CALL = Case(5, 100.0, 0.05, 0.1, 0.2, 100.0, True, 3, 9)
PUT = Case(1, 36.0, 0.06, 0.0, 0.2, 40.0, False, 1, 50)


def _quantlib_market(case, stretch=1.0):
    """`stretch` lengthens the clock and slows the market to match, which leaves prices alone."""
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate / stretch, days))
        for rate in (case.dividend_yield, case.rate)
    ]
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), case.volatility / stretch**0.5, days)
    spot = ql.QuoteHandle(ql.SimpleQuote(case.spot))
    process = ql.BlackScholesMertonProcess(spot, *curves, ql.BlackVolTermStructureHandle(surface))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if case.is_call else ql.Option.Put, case.strike)
    return today, process, payoff


def quantlib_monte_carlo(case, fitting_paths, paths):
    """These engines exercise on every time step, so the steps are the dates."""
    today, process, payoff = _quantlib_market(case)
    exercise = ql.AmericanExercise(today, today + 365 * case.years)
    settings = {
        "timeSteps": case.dates,
        "polynomOrder": 3,
        "nCalibrationSamples": fitting_paths,
        "requiredSamples": paths,
        "seed": 1,
    }
    if case.assets == 1:
        option = ql.VanillaOption(payoff, exercise)
        engine = ql.MCAmericanEngine(process, "pseudorandom", **settings)
    else:
        processes = ql.StochasticProcessArray([process] * case.assets, np.eye(case.assets).tolist())
        option = ql.BasketOption(ql.MaxBasketPayoff(payoff), exercise)
        engine = ql.MCAmericanBasketEngine(processes, "pseudorandom", **settings)
    option.setPricingEngine(engine)
    return option.NPV(), option.errorEstimate()


def quantlib_finite_differences(case, points):
    """QuantLib's dates are whole days, so each period is stretched to a week."""
    today, process, payoff = _quantlib_market(case, 7 * case.dates / (365 * case.years))
    exercise = ql.BermudanExercise([today + 7 * date for date in range(1, case.dates + 1)])
    option = ql.VanillaOption(payoff, exercise)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, points, points))
    return option.NPV(), 0.0


def stopt(case, fitting_paths, paths):
    """Longstaff-Schwartz on StOpt's Hermite regression of degree 4, in the money only."""
    generator, step = np.random.default_rng(1), case.years / case.dates
    drift = (case.rate - case.dividend_yield - case.volatility**2 / 2) * step

    def simulate(count):
        shocks = generator.standard_normal((case.dates, case.assets, count))
        logs = np.log(case.spot) + (drift + case.volatility * step**0.5 * shocks).cumsum(0)
        gains = np.exp(logs.max(1)) - case.strike
        discounts = np.exp(-case.rate * step * np.arange(1, case.dates + 1))[:, None]
        return logs, discounts * np.maximum(gains if case.is_call else -gains, 0)

    samples = [simulate(fitting_paths), simulate(paths)]
    flows = [cash[-1].copy() for _, cash in samples]
    for date in reversed(range(case.dates - 1)):
        paying = [np.flatnonzero(cash[date] > 0) for _, cash in samples]
        points = [logs[date][:, rows] for (logs, _), rows in zip(samples, paying, strict=True)]
        fit = regression.GlobalHermiteRegression(False, points[0], 4)
        coefficients = fit.getCoordBasisFunction(flows[0][paying[0]])
        holding = fit.reconstruction(coefficients), fit.getValues(points[1], coefficients)
        for (_, cash), flow, rows, hold in zip(samples, flows, paying, holding, strict=True):
            flow[rows] = np.where(cash[date, rows] > hold, cash[date, rows], flow[rows])
    return flows[1].mean(), flows[1].std() / paths**0.5
