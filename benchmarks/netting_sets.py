"""The exposure of large netting sets: its time and accuracy, and the gradient of their CVA."""

from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxstop as js
from reference import cases, exposures, netting_sets

from .harness import QUICK, key, once, peak_gigabytes, race, start, table

PATHS = 2**13 if QUICK else None
QUARTERS = np.arange(1, 9 if QUICK else 81) / 4
CREDIT = {"intensity": 0.02, "recovery": 0.4}
SHORT_RATE = js.HullWhite(0.03, 0.03, 0.01)


def worst_miss(found, truth):
    return float(100 * abs(np.asarray(found.value) - truth).max() / np.max(truth))


def swaps():
    counts = (10, 100) if QUICK else (1000, 10_000)
    exposure = partial(js.exposure, SHORT_RATE, times=QUARTERS, key=key(), paths=PATHS)
    runs = {count: partial(exposure, netting_sets.swap_book(count)) for count in counts}
    cold, memory = once(runs[counts[0]])[1], peak_gigabytes()
    few, many = race(runs, 1 if QUICK else 5).values()
    future, case = few.result, netting_sets.THOUSAND_SWAPS
    positive, potential = (
        np.array(case[x])[: len(QUARTERS)] for x in ("expected_positive", "quantile_95")
    )
    cva = -0.6 * np.diff(np.exp(-0.02 * np.append(0, QUARTERS))) @ positive
    row = {"swaps": counts[0], "cold, s": cold, "warm, s": few.warm, "peak, GB": memory}
    misses = {
        "expected exposure, % of the peak": worst_miss(future.expected_positive, positive),
        "quantile, % of the peak": worst_miss(future.potential, potential),
        "CVA, %": worst_miss(future.cva(**CREDIT), cva),
    }
    return [row | {"ten times as many, warm, s": many.warm} | misses]


def one_option():
    case = cases.group("exposure")[0]
    market, put = cases.problem(case)
    future = js.exposure(market, put, put.dates, key=key(), paths=PATHS)
    rows = {
        "a Bermudan put": (future.expected_positive, case["expected_positive"]),
        "its 95% quantile": (future.potential, case["quantile_95"]),
    }
    stock, times = (100.0, 0.03, 0.25), np.arange(1, 8) / 4

    def value(time, prices):
        return exposures.european_value(1, 100.0, 2 - time, prices, *stock[1:])

    for threshold in (0, 5):
        agreement, call = js.Collateral(threshold=threshold), js.European(js.Call(100), 2)
        options = {"key": key(), "paths": PATHS, "collateral": agreement}
        future = js.exposure(js.BlackScholes(*stock), call, times, **options)
        held = partial(lambda threshold, values: (values - threshold).clip(0), threshold)
        truth, _ = exposures.collateralised(value, times, 14 / 365, held, *stock)
        rows[f"a call with a threshold of {threshold}"] = future.expected_positive, truth
    return [{"exposure": x, "worst miss, % of the peak": worst_miss(*rows[x])} for x in rows]


# What is bumped, and by how much.
BUMPS = {
    "EUR forwards to 1 year": (lambda x: x[0].parts["EUR"].rate.values, 0, 5e-4),
    "EUR forwards from 5 to 7": (lambda x: x[0].parts["EUR"].rate.values, 5, 5e-4),
    "EUR forwards from 10 to 12": (lambda x: x[0].parts["EUR"].rate.values, 7, 5e-4),
    "USD forwards from 2 to 3": (lambda x: x[0].parts["USD"].rate.values, 2, 5e-4),
    "USD forwards from 7 to 10": (lambda x: x[0].parts["USD"].rate.values, 6, 5e-4),
    "EUR volatility": (lambda x: x[0].parts["EUR"].volatility, (), 2e-4),
    "USD volatility": (lambda x: x[0].parts["USD"].volatility, (), 2e-4),
    "exchange rate": (lambda x: x[0].parts["USDEUR"].spot, (), 0.01),
    "its volatility": (lambda x: x[0].parts["USDEUR"].volatility, (), 0.005),
    "the last option's position": (lambda x: x[1], -1, 0.5),
}


@cache
def two_currencies():
    """The inputs of the CVA, and the CVA as their function."""
    book, positions = netting_sets.bank_book(*((4, 0) if QUICK else (1000, 20)))

    def cva(inputs):
        market, positions = inputs
        future = js.exposure(market, book, QUARTERS, key=key(), positions=positions, paths=PATHS)
        return future.cva(**CREDIT).value

    return (netting_sets.two_currencies(), jnp.asarray(positions, float)), cva


def cva_times():
    inputs, cva = two_currencies()
    timings = race({"CVA": partial(cva, inputs), "its gradient": partial(jax.grad(cva), inputs)}, 1)
    return [{"work": name, "cold, s": x.cold, "warm, s": x.warm} for name, x in timings.items()]


def gradient_against_bumps():
    inputs, cva = two_currencies()
    gradient = jax.grad(cva)(inputs)

    def row(name, where, place, bump):
        up, down = (
            cva(eqx.tree_at(where, inputs, where(inputs).at[place].add(x))) for x in (bump, -bump)
        )
        slope = float(where(gradient)[place])
        bumped = float(up - down) / (2 * bump)
        return {"in": name, "gradient": slope, "bumps": bumped, "%": 100 * (slope / bumped - 1)}

    return [row(name, *bump) for name, bump in list(BUMPS.items())[: 1 if QUICK else None]]


def main():
    start(__doc__)
    for measure in (swaps, one_option, cva_times, gradient_against_bumps):
        table(measure())


if __name__ == "__main__":
    main()
