"""The accuracy of the Greeks, the cost of a gradient, and calibration."""

import dataclasses
from functools import cache, partial

import jax
import numpy as np

import jaxstop as js
from reference import cases, grids

from .harness import QUICK, key, race, start, table


def against_the_grid(case):
    found = js.greeks(*cases.problem(case), key=key(), paths=2**14 if QUICK else None)
    for name in ("delta", "gamma", "cross_gamma", "vega", "rho"):
        if name in case:
            figure, place = getattr(found, name.removeprefix("cross_")), int(name == "cross_gamma")
            estimate = js.Estimate(figure.value.ravel()[place], figure.stderr.ravel()[place])
            yield {
                "case": case["name"],
                "Greek": name.replace("_", " "),
                "reference": f"{case[name]:g}",
                "Monte Carlo": str(estimate),
                "miss, %": f"{100 * (estimate.value / case[name] - 1):.2f}",
            }


@cache
def accuracy():
    selected = cases.group("greeks")[: 1 if QUICK else None]
    return [row for case in selected for row in against_the_grid(case)]


def cost(assets):
    model, option = cases.max_call(assets)
    ones = np.ones(assets)
    model = dataclasses.replace(model, volatility=0.2 * ones, dividend_yield=0.1 * ones)
    options = {"key": key(), "paths": 2**10 if QUICK else None}
    if QUICK:
        options["method"] = js.LongstaffSchwartz(
            js.LeastSquares(), js.Hermite(degree=2), paths=2**10
        )

    def value(model):
        return js.price(model, option, **options).value

    timings = race({"price": partial(value, model), "gradient": partial(jax.grad(value), model)}, 3)
    parameters, seconds = sum(leaf.size for leaf in jax.tree.leaves(model)), timings["price"].warm
    return {
        "assets": assets,
        "parameters": parameters,
        "price, s": seconds,
        "gradient, s": timings["gradient"].warm,
        "gradient, in prices": timings["gradient"].warm / seconds,
    }


def calibration():
    dates, strikes = np.arange(1, 13) / 12, (32, 36, 40, 44, 48)
    puts = [js.Bermudan(js.Put(strike), dates) for strike in strikes]
    quotes = [grids.bermudan(lambda x, k=k: k - x, dates, 40, 0.06, 0.27) for k in strikes]
    volatility = js.calibrate(js.BlackScholes(40, 0.06, 0.15), puts, quotes, key=key())
    model, option = cases.max_call(2)
    strikes, market = (90, 110), ([100, 100], 0.05, 0.2, 0.1, 0.45)
    calls = [js.Bermudan(js.MaxCall(strike), option.dates) for strike in strikes]
    quotes = [
        grids.bermudan(lambda a, b, k=k: np.maximum(a, b) - k, option.dates, *market)
        for k in strikes
    ]
    correlation = js.calibrate(
        model, calls, quotes, parameters="correlation", key=key(), paths=2**18
    )
    table(
        [
            {
                "parameter": name,
                "truth": truth,
                "found": f"{getattr(found.model, name):.5f}",
                "steps": found.steps,
                "converged": found.converged,
            }
            for name, truth, found in (
                ("volatility", 0.27, volatility),
                ("correlation", 0.45, correlation),
            )
        ]
    )


@cache
def costs():
    return [cost(assets) for assets in ((2,) if QUICK else (5, 20))]


def main():
    start(__doc__)
    table(accuracy())
    table(costs())
    if not QUICK:
        calibration()


if __name__ == "__main__":
    main()
