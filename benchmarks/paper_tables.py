"""Both tables of Bayer, Redmann and Schoenmakers, ours beside the published figures."""

import dataclasses
from functools import cache

import jaxstop as js
from reference import cases

from .harness import QUICK, key, progress, shown, start, table

COLUMNS = {"pseudo": "pseudo regression", "standard": "least squares"}


def measure(case):
    row = {"case": case["name"].removeprefix("max-call, "), "recursion": case["recursion"]}
    for column, label in COLUMNS.items():
        method = cases.paper_method(case, column, 2**17 if QUICK else None)
        paths = 2**14 if QUICK else 2**22
        result = js.price(*cases.problem(case), method=method, paths=paths, key=key())
        row |= {label: shown(result), f"{label}, published": f"{case[column]:.3f}"}
    covering = js.PseudoRegression(js.LogNormal.covering(*cases.problem(case)))
    method = dataclasses.replace(method, regression=covering)
    result = js.price(*cases.problem(case), method=method, paths=paths, key=key())
    return row | {"pseudo regression, with `covering`": shown(result)}


@cache
def prices():
    return list(map(measure, progress(cases.group("paper")[: 2 if QUICK else None])))


def main():
    start(__doc__)
    table(prices())


if __name__ == "__main__":
    main()
