"""The paper's timing figures: pseudo against standard regression, and both against NumPy."""

from functools import cache, partial

import jaxstop as js
from reference import cases

from . import numpy_baseline
from .harness import QUICK, key, race, start, table

PAPER_FACTORS = (3, 5, 9, 7, 2)


def measure(case, factor):
    model, option = cases.problem(case)
    paths = 2**14 if QUICK else case["paths"]
    sizes = (case["recursion"], model.assets, len(option.dates), case["degree"])
    arguments = (*sizes, case["measure_mean"], case["measure_std"], paths)
    fit = partial(js.fit, model, option, key=key())
    pseudo = {
        "pseudo regression": partial(fit, method=cases.paper_method(case, "pseudo", paths)),
        "NumPy pseudo regression": partial(numpy_baseline.pseudo_regression, *arguments),
    }
    standard = {
        "least squares": partial(fit, method=cases.paper_method(case, "standard", paths)),
        "NumPy least squares": partial(numpy_baseline.least_squares, *arguments),
    }
    timings = race(pseudo, 1 if QUICK else 5) | race(standard, 1 if QUICK else 3)
    warm = {name: timing.warm for name, timing in timings.items()}
    return {
        "case": case["name"].removeprefix("max-call, ").removesuffix(", spot 100"),
        **warm,
        "least squares / pseudo regression": warm["least squares"] / warm["pseudo regression"],
        "the paper's ratio": factor,
    }


@cache
def seconds_to_fit():
    pairs = list(zip(cases.group("paper")[1::3], PAPER_FACTORS, strict=True))
    return [measure(*pair) for pair in pairs[: 1 if QUICK else None]]


def main():
    start(__doc__)
    table(seconds_to_fit())


if __name__ == "__main__":
    main()
