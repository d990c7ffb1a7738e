"""The lattice against QuantLib: American options with their Greeks and chains, and a store."""

import dataclasses
from functools import cache

import jax
import numpy as np
import QuantLib as ql

import jaxstop as js
from reference import cases as reference_cases
from reference import chains, sweep

from . import peer_storage
from .harness import QUICK, progress, race, start, table

GRID = "QuantLib, finite differences on 800 by 800"
LONGER = "jaxstop, default, over three years"
# An implied volatility is judged where the price responds to it.
LEAST_VEGA = 2.0


def row(name, timing, errors):
    return {
        "pricer": name,
        "root-mean-square error": float(np.sqrt(np.mean(errors**2))),
        "worst error": float(abs(errors).max()),
        "warm, ms for each option": 1e3 * timing.warm / len(timing.result),
    }


@cache
def americans():
    """The grid takes a tenth of the options, since each costs it the same."""
    count, repeats = (10, 1) if QUICK else (1000, 3)
    cases = chains.random_options(count)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(as_put, cases))
    side_by_side = jax.jit(jax.vmap(lambda problem: js.price(*problem).value))
    coarsely = jax.jit(jax.vmap(coarse_price))
    model, contracts, quoted, scales = chains.random_chain(count)
    at_one_volatility = [case._replace(volatility=float(model.volatility)) for case in quoted]
    truths, book, quotes = (
        np.array([sweep.quantlib(case) for case in x]) for x in (cases, at_one_volatility, quoted)
    )
    vegas = scales * [chains.slope(case, "volatility", 1e-3) for case in quoted]

    def by_quantlib(engine, cases):
        return lambda: np.array([chains.with_engine(case, engine) for case in cases])

    def fixed_point(scheme):
        return by_quantlib(lambda process: ql.QdFpAmericanEngine(process, scheme), cases)

    jobs = {
        "jaxstop, `jit(vmap(price))`": (lambda: side_by_side(stacked), truths),
        "the same, on 72 steps and 120 points": (lambda: coarsely(stacked), truths),
        "jaxstop, a list with errors": (lambda: js.price(model, contracts).value, book * scales),
        GRID: (by_quantlib(chains.finite_differences, cases[::10]), truths[::10]),
        "QuantLib, `QdFpAmericanEngine`, fast": (
            fixed_point(ql.QdFpAmericanEngine.fastScheme()),
            truths,
        ),
        "QuantLib, `QdFpAmericanEngine`, accurate": (
            fixed_point(ql.QdFpAmericanEngine.accurateScheme()),
            truths,
        ),
        "jaxstop, implied volatilities": (
            lambda: js.implied_volatility(model, contracts, quotes * scales).value,
            np.array([case.volatility for case in quoted]),
        ),
    }
    timings = race({name: job for name, (job, _) in jobs.items()}, repeats)
    errors = {name: np.asarray(timings[name].result) - truth for name, (_, truth) in jobs.items()}
    errors["jaxstop, implied volatilities"] = errors["jaxstop, implied volatilities"][
        vegas >= LEAST_VEGA
    ]
    return [row(name, timings[name], errors[name]) for name in jobs]


def coarse_price(problem):
    model, option = problem
    return js.price(
        model, dataclasses.replace(option, steps=72), method=js.Quadrature(points=120)
    ).value


@cache
def stores():
    case = reference_cases.named("storage, QuantLib's test")
    model, store = reference_cases.problem(case)
    longer = dataclasses.replace(store, dates=js.evenly_spaced(3.0, 3 * len(store.dates)))

    def on_lattice(contract, points=None):
        return lambda: js.price(model, contract, method=js.Quadrature(points=points)).value

    def on_grid(points):
        return lambda: peer_storage.quantlib_finite_differences(points)[0]

    jobs = {"jaxstop, 128 points": on_lattice(store, 128), "QuantLib, 100 points": on_grid(100)}
    if not QUICK:
        jobs |= {"jaxstop, default": on_lattice(store), "QuantLib, 800 points": on_grid(800)}
        jobs[LONGER] = on_lattice(longer)
    return [
        {
            "pricer": name,
            "error": "" if name == LONGER else abs(float(timing.result) - case["value"]),
            "warm, s": timing.warm,
        }
        for name, timing in race(jobs, 1 if QUICK else 5).items()
    ]


def as_put(case):
    """A call is the put with spot and strike, and rate and yield, exchanged. So all stack."""
    model, option = sweep.problem(case._replace(sign=-1))
    if case.sign < 0:
        return model, option
    swapped = js.BlackScholes(sweep.STRIKE, case.dividend_yield, case.volatility, case.rate)
    return swapped, dataclasses.replace(option, payoff=js.Put(case.spot))


def greeks(count):
    """Of options that are held today, against differences of QuantLib's prices."""
    cases = chains.random_options(count, seed=1)
    held = [c for c in cases if sweep.quantlib(c) > max(c.sign * (c.spot - sweep.STRIKE), 0) + 0.01]
    pairs = [(js.greeks(*sweep.problem(case)), chains.greeks(case)) for case in progress(held)]
    rows = []
    for name in pairs[0][1]:
        ours = [getattr(found, name) for found, _ in pairs]
        truths = np.array([truth[name] for _, truth in pairs])
        misses = abs(np.array([x.value for x in ours]) - truths)
        shares = 100 * misses / abs(truths)
        rows.append(
            {
                "Greek": name,
                "median error, %": float(np.median(shares)),
                "worst, %": float(shares.max()),
                "within 0.3%": f"{(shares <= 0.3).sum()} of {len(held)}",
                "within `stderr`": (misses <= [float(x.stderr) for x in ours]).sum(),
            }
        )
    table(rows)


def main():
    start(__doc__)
    table(americans())
    table(stores())
    greeks(2 if QUICK else 200)


if __name__ == "__main__":
    main()
