"""Many factors: swaptions under G2++ and a market model, and fractional Brownian motion."""

import dataclasses
from functools import partial

import jax

import jaxstop as js
from reference import cases

from .harness import QUICK, key, once, progress, race, shown, start, table

SMALL = {"paths": 2**10, "outer_paths": 64, "inner_paths": 64} if QUICK else {}


def against_a_grid(case):
    timing = race({"": partial(js.price, *cases.problem(case), key=key())}, 3)[""]
    return {
        "case": case["name"],
        "reference": f"{case['value']:g}",
        "price": shown(timing.result),
        "off, %": round(float(100 * (timing.result.value / case["value"] - 1)), 3),
        "warm, s": timing.warm,
    }


def against_an_interval(case):
    found, seconds = once(partial(js.bounds, *cases.problem(case), key=key(), **SMALL))
    (low, high), (their_low, their_high) = map(float, found.interval()), case["interval"]
    return {
        "case": case["name"],
        "ours": f"{low:.5g} to {high:.5g}",
        "published": f"{their_low:g} to {their_high:g}",
        "width ratio": (high - low) / (their_high - their_low),
        "seconds, cold": round(seconds),
    }


def wide_swaption():
    model, option = cases.wide_swaption()

    def value(forwards, volatility):
        moved = dataclasses.replace(model, forwards=forwards, volatility=volatility)
        return js.price(moved, option, key=key()).value

    at = model.forwards, model.volatility
    work = {"price": partial(value, *at), "gradient": partial(jax.grad(value, (0, 1)), *at)}
    price, gradient = (timing.warm for timing in race(work, 1).values())
    found, seconds = once(partial(js.bounds, model, option, key=key()))
    return {
        "price": shown(found.lower),
        "gap, %": float(100 * found.gap.value / found.lower.value),
        "bounds, cold s": round(seconds),
        "price, s": price,
        "gradient, s": gradient,
        "in prices": gradient / price,
    }


def main():
    start(__doc__)
    if not QUICK:
        table([against_a_grid(case) for case in cases.group("factors")])
        table([wide_swaption()])
    published = (cases.group("libor") + cases.group("fractional"))[: 1 if QUICK else None]
    table([against_an_interval(case) for case in progress(published)])


if __name__ == "__main__":
    main()
