"""One measurement in a fresh process, printed as JSON. `compare` and `waits` run it.

It uses public names alone, so that it runs on any commit.
"""

import json
import resource
import statistics
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from census import census

import jaxstop as js


def put(dates):
    model = js.BlackScholes(36.0, 0.06, 0.2)
    return model, js.Bermudan(js.Put(40.0), js.evenly_spaced(1.0, dates))


def max_call():
    model = js.BlackScholes([100.0] * 5, 0.05, 0.2, 0.1)
    return model, js.Bermudan(js.MaxCall(100.0), js.evenly_spaced(3.0, 9))


def american():
    return js.BlackScholes(36.0, 0.06, 0.2), js.American(js.Put(40.0), 1.0)


def chain():
    return american()[0], [js.American(js.Put(strike), 1.0) for strike in np.linspace(32, 41, 64)]


def swaption():
    return js.HullWhite(0.04, 0.05, 0.01), js.BermudanSwaption(0.04, [1, 2, 3, 4, 5], 6)


def second_best():
    model = js.BlackScholes([100.0] * 8, 0.05, np.linspace(0.15, 0.45, 8), 0.05, 0.3)
    return model, js.Bermudan(lambda t, x: jnp.sort(x)[-2] - 100, js.evenly_spaced(2.0, 8))


def on_the_lattice(verb):
    return lambda model, contract, key: verb(model, contract)


def implied(model, contracts):
    return js.implied_volatility(model, contracts, np.linspace(1.2, 5.6, len(contracts)))


def gradient(model, contract, key=None):
    return jax.grad(lambda model: js.price(model, contract, key=key).value)(model)


# Each case's verb, its problem, and a problem that the process has priced before.
CASES = {
    "price, 4-date put": lambda: (js.price, put(4), None),
    "price, 50-date put": lambda: (js.price, put(50), None),
    "price, 53 dates after 50": lambda: (js.price, put(53), put(50)),
    "price, 5-asset max-call": lambda: (js.price, max_call(), None),
    "bounds, 4-date put": lambda: (js.bounds, put(4), None),
    "greeks, 4-date put": lambda: (js.greeks, put(4), None),
    "gradient, 5-asset max-call": lambda: (gradient, max_call(), None),
    "price, second best of 8 assets": lambda: (js.price, second_best(), None),
    "lattice price, American put": lambda: (on_the_lattice(js.price), american(), None),
    "lattice greeks, American put": lambda: (on_the_lattice(js.greeks), american(), None),
    "lattice gradient, American put": lambda: (on_the_lattice(gradient), american(), None),
    "lattice price, swaption": lambda: (on_the_lattice(js.price), swaption(), None),
    "lattice greeks, swaption": lambda: (on_the_lattice(js.greeks), swaption(), None),
    "lattice prices, chain of 64": lambda: (on_the_lattice(js.price), chain(), None),
    "implied volatilities, chain of 64": lambda: (on_the_lattice(implied), chain(), None),
}


def times(verb, problem, earlier):
    key = jax.random.key(0)

    def seconds(problem):
        begin = time.perf_counter()
        jax.block_until_ready(verb(*problem, key=key))
        return time.perf_counter() - begin

    if earlier:
        seconds(earlier)
    cold, later = seconds(problem), []
    while len(later) < 25 and sum(later) < 3:
        later.append(seconds(problem))
    warm = statistics.median(later)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kilobytes
    return {"wait": cold - warm, "warm": warm, "peak": peak}


def kernels(verb, problem, earlier):
    model, contract = problem
    program = jax.jit(lambda model, key: verb(model, contract, key=key))
    return census(program.lower(model, jax.random.key(0)).compile().as_text())._asdict()


def accelerator_kernels(*case):
    """The program written for an accelerator, compiled by XLA for the CPU as a stand-in."""
    jax.default_backend = lambda: "gpu"
    return kernels(*case)


if __name__ == "__main__":
    measure = {f.__name__: f for f in (times, kernels, accelerator_kernels)}[sys.argv[1]]
    print(json.dumps(measure(*CASES[sys.argv[2]]())))
