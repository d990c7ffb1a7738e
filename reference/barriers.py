"""Knock-out options that are watched all the time, from QuantLib's closed forms."""

import QuantLib as ql

from .europeans import flat_curve


def european(sign, strike, spot, rate, volatility, upper=None, lower=None, rebate=0.0):
    """A call (sign 1) or a put (-1) for one year. The rebate is paid on touching one barrier."""
    today = ql.Settings.instance().evaluationDate
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility, ql.Actual365Fixed())
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        flat_curve(rate),
        ql.BlackVolTermStructureHandle(surface),
    )
    terms = ql.PlainVanillaPayoff(sign, strike), ql.EuropeanExercise(today + 365)
    if upper and lower:
        option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, lower, upper, 0.0, *terms)
        option.setPricingEngine(ql.AnalyticDoubleBarrierEngine(process))
    else:
        side = ql.Barrier.UpOut if upper else ql.Barrier.DownOut
        option = ql.BarrierOption(side, upper or lower, rebate, *terms)
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return option.NPV()
