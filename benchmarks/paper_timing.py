"""The paper's timing figures: pseudo against standard regression, and both against NumPy."""

import os
from functools import partial

import numpy as np

import jaxstop as js
from reference import cases

from . import numpy_baseline
from .harness import all_devices, figure, key, race, save, start, table

PAPER_FACTORS = (3, 5, 9, 7, 2)

quick = start(__doc__, cpu_devices=os.cpu_count())
rows = []
for case, factor in zip(
    cases.group("paper")[1::3], PAPER_FACTORS[: 1 if quick else None], strict=False
):
    model, option = cases.problem(case)
    paths = 2**14 if quick else case["paths"]
    sizes = (case["recursion"], model.assets, len(option.dates), case["degree"])
    arguments = (*sizes, case["measure_mean"], case["measure_std"], paths)
    fit = partial(js.fit, model, option, key=key())
    pseudo, standard = (
        cases.paper_method(case, column, paths) for column in ("pseudo", "standard")
    )
    timings = race(
        {
            "pseudo": partial(fit, method=pseudo),
            "pseudo, mesh": partial(fit, method=pseudo, mesh=all_devices()),
            "NumPy pseudo": partial(numpy_baseline.pseudo_regression, *arguments),
        },
        1 if quick else 7,
    ) | race(
        {
            "least squares": partial(fit, method=standard),
            "NumPy least squares": partial(numpy_baseline.least_squares, *arguments),
        },
        1 if quick else 3,
    )
    warm = {name: timing.warm for name, timing in timings.items()}
    rows.append(
        {"case": case["name"].removeprefix("max-call, ").removesuffix(", spot 100"), **warm}
        | {
            "least squares / pseudo": warm["least squares"] / warm["pseudo"],
            "paper's factor": factor,
            "NumPy / pseudo": warm["NumPy pseudo"] / warm["pseudo"],
            "NumPy / mesh": warm["NumPy pseudo"] / warm["pseudo, mesh"],
            "compile pseudo": timings["pseudo"].cold - warm["pseudo"],
            "compile least squares": timings["least squares"].cold - warm["least squares"],
        }
    )
table(rows)
ax = figure()
for place, name in enumerate(warm):
    ax.barh(
        np.arange(len(rows)) + 0.16 * (place - 2), [row[name] for row in rows], 0.16, label=name
    )
ax.set(
    xlabel="seconds, warm",
    xscale="log",
    yticks=range(len(rows)),
    yticklabels=[r["case"] for r in rows],
)
ax.legend(fontsize="small")
save(ax, "paper_timing")
