"""The wait for the compiler, the time of later calls and the peak memory, in fresh processes."""

import statistics
from functools import cache

from . import compare
from .harness import QUICK, progress, start, table

CASES = [
    *compare.CASES,
    "lattice gradient, American put",
    "lattice price, swaption",
    "lattice greeks, swaption",
    "lattice prices, chain of 64",
    "implied volatilities, chain of 64",
    "gradient, 5-asset max-call",
    "price, second best of 8 assets",
]


def measure(case):
    runs = [compare.measure(compare.ROOT, "times", case) for _ in range(1 if QUICK else 3)]
    wait, warm, peak = (statistics.median(run[name] for run in runs) for name in runs[0])
    return {
        "call": case,
        "wait, s": f"{max(wait, 0):.1f}",
        "warm, s": warm,
        "peak memory, GB": peak,
    }


@cache
def first_calls():
    return list(map(measure, progress(["lattice price, American put"] if QUICK else CASES)))


def main():
    start(__doc__)
    table(first_calls())


if __name__ == "__main__":
    main()
