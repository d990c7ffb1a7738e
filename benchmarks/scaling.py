"""Time and peak memory as paths, dates and assets grow. Each row runs in a fresh process."""

import statistics
from functools import partial

import jax

import jaxstop as js
from reference import cases

from .harness import QUICK, in_fresh_process, key, once, peak_gigabytes, progress, start, table


def paper(paths):
    case = cases.named("max-call, 5 assets, 9 dates, spot 100")
    method = cases.paper_method(case, "pseudo", paths)
    return partial(js.price, *cases.problem(case), method=method, paths=paths, key=key())


def default(assets, dates):
    return partial(js.price, *cases.max_call(assets, dates), key=key())


def every_verb(name):
    """Chunks set the memory of the upper bound, so one chunk of outer paths shows it."""
    model, option = cases.problem(cases.named(name))

    def run():
        slopes = jax.grad(lambda model: js.price(model, option, key=key()).value)(model)
        return slopes, js.bounds(model, option, paths=2**17, outer_paths=64, key=key())

    return run


def distinct_cases():
    """One reference case of each shape; the others run the same programs."""
    names = {}
    for row in cases.ROWS:
        if row["group"] == "notes_record":
            continue  # Their barrier jumps, so they have no gradient.
        leaves, structure = jax.tree.flatten(cases.problem(row))
        names.setdefault((structure, *(leaf.shape for leaf in leaves)), row["name"])
    return list(names.values())


def measure(build, arguments, repeats):
    function = build(*arguments)
    seconds = [once(function)[1] for _ in range(1 + repeats)]
    return {
        "cold, s": seconds[0],
        "warm, s": statistics.median(seconds[1:]) if repeats else "",
        "peak, GB": peak_gigabytes(),
    }


def main():
    start(__doc__)
    jobs = {
        "paper's fit and valuation, 2e6 paths": (paper, (20_000 if QUICK else 2_000_000,), 3),
        "paper's fit and valuation, 2e7 paths": (paper, (20_000_000,), 3),
        "default, 5 assets, 9 dates": (default, (5, 9), 2),
        "default, 5 assets, 90 dates": (default, (5, 90), 1),
        "default, 50 assets, 9 dates": (default, (50, 9), 1),
    } | {f"price, gradient, bounds: {name}": (every_verb, (name,), 0) for name in distinct_cases()}
    selected = list(jobs.items())[: 1 if QUICK else None]
    table([{"work": name} | in_fresh_process(measure, *job) for name, job in progress(selected)])


if __name__ == "__main__":
    main()
