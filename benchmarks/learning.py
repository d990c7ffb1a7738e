"""Payoffs that no hand-made features suit: the default's gap, and three regressions in a race."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np

import jaxstop as js
from reference import cases

from .harness import QUICK, key, once, progress, race, shown, start, table

REGRESSIONS = {
    "pseudo": "pseudo regression",
    "least_squares": "least squares",
    "network": "network",
}
# Fewer inner paths than by default, which can only widen a gap.
BOUNDS = {"paths": 2**14, "outer_paths": 64 if QUICK else 2048, "inner_paths": 128}


def unlike_assets(count):
    random = np.random.default_rng(count)
    loadings = random.uniform(-0.3, 0.8, count)
    correlation = np.where(np.eye(count), 1, np.outer(loadings, loadings))
    spot, volatility, dividend_yield = random.uniform([85, 0.15, 0], [115, 0.45, 0.1], (count, 3)).T
    return js.BlackScholes(spot, 0.05, volatility, dividend_yield, correlation)


def problems():
    yield from ((row["name"], *cases.problem(row)) for row in cases.group("learning"))
    dates = js.evenly_spaced(2.0, 8)
    for name, count, payoff in [
        ("put on the median of 5", 5, lambda t, x: 105 - jnp.median(x)),
        ("call on the third best of 10", 10, lambda t, x: jnp.sort(x)[-3] - 105),
        ("spread of two bests of 3", 6, lambda t, x: x[:3].max() - x[3:].max()),
    ]:
        yield name, unlike_assets(count), js.Bermudan(payoff, dates)
    heston = js.Heston([100] * 3, 0.05, 0.06, 1.5, 0.06, 0.5, -0.6, 0.08, asset_correlation=0.3)
    yield "max-call on 3 Heston assets", heston, js.Bermudan(js.MaxCall(100), dates)


def by_default(name, model, option):
    price = partial(js.price, model, option, key=key())
    (_, cold), (result, warm) = once(price), once(price)
    gap = js.bounds(model, option, policy=result.policy, key=key(), **BOUNDS).gap
    return {
        "case": name,
        "price": shown(result),
        "gap, %": shown(js.Estimate(*(100 * x / result.value for x in (gap.value, gap.stderr)))),
        "cold, s": cold,
        "warm, s": warm,
    }


def contest(name, model, option, kind, paths):
    """A regression as `choose_method` sets it up for so many paths, judged by its gap."""
    method = js.choose_method(model, option, paths=paths, regression=kind)
    timing = race({"": partial(js.fit, model, option, method=method, key=key())}, 1)[""]
    found = js.bounds(model, option, policy=timing.result, key=key(), **BOUNDS)
    gap, error = (float(100 * x / found.lower.value) for x in (found.gap.value, found.gap.stderr))
    row = {"case": name, "regression": REGRESSIONS[kind], "paths": paths}
    return row | {"fit, s": timing.warm, "gap, %": gap, "its error": error}


@cache
def three_regressions():
    entrants = [("max-call on 5 identical assets", *cases.max_call(5)), next(problems())]
    if QUICK:
        entrants = [("max-call on 2 identical assets", *cases.max_call(2, dates=4))]
    return [
        contest(*entrant, kind, paths)
        for entrant in entrants
        for kind in progress(REGRESSIONS)
        for paths in ([2**12] if QUICK else [2**14, 2**18])
    ]


def main():
    start(__doc__)
    table(three_regressions())
    if not QUICK:
        table([by_default(*problem) for problem in progress(problems())])


if __name__ == "__main__":
    main()
