"""Notes, stores and general stopping with no tuning, and how a store's cost grows."""

from functools import partial

import jax

import jaxstop as js
from reference import cases

from .harness import figure, key, once, progress, race, save, shown, start, table


def measure(case, **options):
    problem, truth = cases.problem(case), case["value"]
    # A callable bond is mostly a straight one, so it is judged by what the call is worth.
    worth = abs(truth - case.get("straight", 0))
    pseudo = js.choose_method(*problem, regression="pseudo", **options)
    calls = {
        "exact": partial(js.price, *problem),
        "default": partial(js.price, *problem, key=key(), **options),
    }
    exact, default = race(calls, 1 if options else 3).values()
    bounds = partial(js.bounds, *problem, policy=default.result.policy, key=key(), **options)
    found, seconds = once(bounds)
    low, high = map(float, found.interval())

    def off(result):
        return round(100 * (float(result.value) - truth) / worth, 3)

    return {
        "case": case["name"],
        "reference": f"{truth:g}",
        "price": shown(default.result),
        "off, %": off(default.result),
        "warm, s": default.warm,
        "pseudo off, %": off(js.price(*problem, method=pseudo, key=key(), **options)),
        "lattice off, %": off(exact.result),
        "lattice warm, s": exact.warm,
        "95% bounds": f"{low:.4f} to {high:.4f}",
        "width, %": 100 * (high - low) / worth,
        "bounds cold, s": seconds,
    }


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


quick = start(__doc__)
rows = []
for case in progress(cases.group("cash_flows")[: 1 if quick else None]):
    rows.append(measure(case, **({"paths": 2**14} if quick else {})))
    jax.clear_caches()
table(rows)
if not quick:
    table(growth())
ax = figure()
ax.barh([row["case"] for row in rows], [row["width, %"] for row in rows])
ax.set(xlabel="width of the 95% bounds, %")
save(ax, "cash_flows")
