"""The accuracy of the Greeks, the cost of a gradient, and calibration."""

import dataclasses
from functools import partial

import jax
import numpy as np

import jaxstop as js
from reference import cases, grids

from .harness import figure, key, race, save, start, table

quick = start(__doc__)


def accuracy():
    rows = []
    for case in cases.group("greeks"):
        model, option = cases.problem(case)
        found = js.greeks(model, option, key=key())
        slopes = jax.grad(lambda model, option: js.price(model, option, key=key()).value)(
            model, option
        )
        for name in ("delta", "gamma", "cross_gamma", "vega", "rho"):
            if name in case:
                estimate, place = (
                    getattr(found, name.removeprefix("cross_")),
                    int(name == "cross_gamma"),
                )
                estimate = jax.tree.map(lambda x, place=place: x.ravel()[place], estimate)
                row = {
                    "case": case["name"],
                    "Greek": name,
                    "grid": f"{case[name]:g}",
                    "greeks": estimate,
                }
                row["off, %"] = f"{100 * (estimate.value / case[name] - 1):.2f}"
                rows.append(
                    row | {"jax.grad": f"{slopes.spot.ravel()[0]:.5f}" if name == "delta" else ""}
                )
    table(rows)


def cost(assets):
    model, option = cases.max_call(assets)
    ones = np.ones(assets)
    model = dataclasses.replace(model, volatility=0.2 * ones, dividend_yield=0.1 * ones)
    options = {"key": key(), "paths": 2**10 if quick else None}
    if quick:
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
        "one-sided bumps, in prices": parameters + 1,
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


if not quick:
    accuracy()
    calibration()
rows, ax = [cost(assets) for assets in ((2,) if quick else (5, 50))], figure()
table(rows)
for name in ("gradient, in prices", "one-sided bumps, in prices"):
    ax.loglog([row["assets"] for row in rows], [row[name] for row in rows], "o-", label=name)
ax.set(xlabel="assets", ylabel="cost of all first derivatives")
ax.legend()
save(ax, "derivatives")
