"""Are the error bars honest? Spread and coverage over 200 keys, with a new fit for each."""

import dataclasses
from functools import cache

import numpy as np

import jaxstop as js
from reference import cases

from .harness import QUICK, key, progress, start, table

SEEDS = range(4 if QUICK else 200)


def measure(name, sampler):
    case = cases.named(name)
    problem = cases.problem(case)
    method = dataclasses.replace(js.choose_method(*problem), sampler=sampler)
    results = [js.price(*problem, method=method, paths=2**17, key=key(seed)) for seed in SEEDS]
    values, errors = np.array([(result.value, result.stderr) for result in results]).T

    def is_covered(seed):
        sizes = {"paths": 2**17, "outer_paths": 256, "inner_paths": 256}
        found = js.bounds(*problem, policy=results[seed].policy, key=key(seed), **sizes)
        low, high = found.interval()
        return bool(low <= case["value"] <= high)

    is_default = isinstance(sampler, js.Sobol)
    covered = f"{sum(map(is_covered, progress(SEEDS)))} of {len(SEEDS)}" if is_default else ""
    return {
        "case": name,
        "sampler": type(sampler).__name__,
        "spread / stated error": float(values.std(ddof=1) / np.sqrt(np.mean(errors**2))),
        "95% bounds that hold the price": covered,
    }


@cache
def coverage():
    names = "put, 4 dates", "max-call, 2 assets, spot 90"
    samplers = js.Sobol(), js.Antithetic(), js.Independent()
    pairs = [(name, sampler) for name in names for sampler in samplers]
    return [measure(*pair) for pair in pairs[: 1 if QUICK else None]]


def main():
    start(__doc__)
    table(coverage())


if __name__ == "__main__":
    main()
