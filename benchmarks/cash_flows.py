"""Notes, stores and general stopping with no tuning, and how a store's cost grows."""

from functools import cache, partial

import jaxstop as js
from reference import cases

from .harness import QUICK, key, progress, race, shown, start, table


def measure(case):
    problem, truth = cases.problem(case), case["value"]
    options = {"key": key(), "paths": 2**14 if QUICK else None}
    calls = {
        "lattice": partial(js.price, *problem),
        "paths": partial(js.price, *problem, **options),
    }
    lattice, monte_carlo = race(calls, 1 if QUICK else 3).values()
    bounds = js.bounds(*problem, policy=monte_carlo.result.policy, **options)
    return {
        "case": case["name"],
        "reference": f"{truth:g}",
        "lattice": shown(lattice.result),
        "lattice, s": lattice.warm,
        "Monte Carlo": shown(monte_carlo.result),
        "Monte Carlo, s": monte_carlo.warm,
        "95% bounds": "{:.4f} to {:.4f}".format(*bounds.interval()),
    }


@cache
def prices():
    return list(map(measure, progress(cases.group("cash_flows")[: 1 if QUICK else None])))


def growth():
    """On the same paths and basis, since the defaults take fewer as a problem grows."""
    model = js.MeanReverting(16.0, 0.03, 0.9, 6.0, 18.0)
    stores = {
        (dates, capacity + 1): js.Storage(
            js.evenly_spaced(1.0, dates), capacity, 1, 1, initial=start
        )
        for dates, capacity, start in ((56, 9, 5), (560, 9, 5), (56, 99, 50))
    }
    method = js.choose_method(model, stores[56, 10], paths=2**14)
    calls = {
        (size, engine): partial(js.price, model, store, **options)
        for size, store in stores.items()
        for engine, options in {
            "fixed paths": {"method": method, "paths": 2**14, "key": key()},
            "defaults": {"key": key()},
            "lattice": {},
        }.items()
    }
    timings = race(calls, 3)
    return [
        {"dates": dates, "levels": levels}
        | {f"{name}, s": x.warm for (size, name), x in timings.items() if size == (dates, levels)}
        for dates, levels in stores
    ]


def main():
    start(__doc__)
    table(prices())
    if not QUICK:
        table(growth())


if __name__ == "__main__":
    main()
