"""A ladder of spots by the paper's method: `vmap` of a price, against one fit and a loop."""

from functools import cache

import jax
import jax.numpy as jnp

import jaxstop as js

from .harness import QUICK, in_fresh_process, key, once, peak_gigabytes, race, start, table

FITTING_PATHS, PATHS = (2**10, 2**10) if QUICK else (2_000_000, 2**18)


def market(spot):
    return js.BlackScholes(jnp.full(5, spot), 0.05, 0.2, 0.1)


def jobs(count):
    option = js.Bermudan(js.MaxCall(100.0), js.evenly_spaced(3.0, 9))
    regression = js.PseudoRegression(js.LogNormal.covering(market(100.0), option))
    method = js.TsitsiklisVanRoy(regression, js.Hermite(degree=4), paths=FITTING_PATHS)
    spots = jnp.linspace(90.0, 110.0, count)

    def value(spot, **how):
        return js.price(market(spot), option, paths=PATHS, key=key(), **how).value

    def by_hand():
        policy = js.fit(market(100.0), option, method=method, key=key())
        return [value(spot, policy=policy) for spot in spots]

    batched = jax.jit(jax.vmap(lambda spot: value(spot, method=method)))
    return {"by hand": by_hand, "vmap": lambda: batched(spots)}


def peak_under_vmap(count):
    once(jobs(count)["vmap"])
    return peak_gigabytes()


def row(count):
    peak = peak_under_vmap(count) if QUICK else in_fresh_process(peak_under_vmap, count)
    timings = race(jobs(count), 1 if QUICK else 3)
    return {
        "spots": count,
        "one fit and a loop, s": timings["by hand"].warm,
        "`jit(vmap(price))`, s": timings["vmap"].warm,
        "ratio": timings["vmap"].warm / timings["by hand"].warm,
        "its peak memory, GB": peak,
    }


@cache
def ladders():
    return [row(count) for count in ((2,) if QUICK else (16, 256))]


def main():
    start(__doc__)
    table(ladders())


if __name__ == "__main__":
    main()
