"""Pseudo regression against least squares on a max-call: what each loses, and how soon.

A policy's loss is how far its price lies under that of the default method.
"""

import dataclasses
from functools import partial

import jax
import numpy as np

import jaxstop as js
from reference import cases

from .harness import QUICK, key, parser_for, progress, race, start, table

# Each size has a quarter of the paths of the next. A loss is the mean over this many fits.
SIZES, FITS = (2, 1) if QUICK else (5, 3)
# The losses to reach, as multiples of the least that both regressions do reach.
LOSSES = 4, 2, 1.2


def parser():
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("--assets", type=int, default=2 if QUICK else 3, help="of the max-call")
    add("--dates", type=int, default=9, help="exercise dates, over three years")
    add("--degree", type=int, default=5 if QUICK else 4, help="of the Hermite polynomials")
    add("--paths", type=int, default=2**14 if QUICK else 2**21, help="of the largest fit")
    recursions = "TsitsiklisVanRoy", "LongstaffSchwartz"
    add("--recursion", choices=recursions, default=recursions[0], help="of both regressions")
    add("--correlation", type=float, default=0.8, help="of each pair of assets")
    add("--device", choices=("cpu", "gpu", "tpu"), help="by default, JAX's own choice")
    return parser


def measure(options):
    """For each regression, a row for each number of paths."""
    model, option = cases.max_call(options.assets, options.dates)
    model = dataclasses.replace(model, correlation=options.correlation)
    price = partial(js.price, model, option, key=key(), paths=2**14 if QUICK else 2**22)
    best, recursion = price().value, getattr(js, options.recursion)
    regressions = {
        "pseudo regression": js.PseudoRegression(js.LogNormal.covering(model, option)),
        "least squares": js.LeastSquares(),
    }
    rows = {name: [] for name in regressions}
    for paths in progress([options.paths // 4**n for n in reversed(range(SIZES))]):
        basis = js.Hermite(degree=options.degree)
        fits = {
            name: partial(js.fit, model, option, method=recursion(regression, basis, paths=paths))
            for name, regression in regressions.items()
        }
        timings = race({name: partial(fit, key=key()) for name, fit in fits.items()}, FITS)
        for name, fit in fits.items():
            prices = [price(policy=fit(key=key(seed))) for seed in range(FITS)]
            rows[name].append(
                {
                    "regression": name,
                    "paths": paths,
                    "fit, s": timings[name].warm,
                    "loss, %": float(100 * (1 - np.mean([x.value for x in prices]) / best)),
                    "its error": float(100 * prices[0].stderr / best),
                }
            )
    return rows


def seconds_to_reach(loss, rows):
    """Between two sizes, the logarithm of the time is taken to be linear in the loss."""
    losses = np.minimum.accumulate([row["loss, %"] for row in rows])
    return float(np.exp(np.interp(-loss, -losses, np.log([row["fit, s"] for row in rows]))))


def main():
    options = start(__doc__, parser())
    with jax.default_device(jax.devices(options.device)[0]):
        rows = measure(options)
    table([row for own in rows.values() for row in own])
    least = max(min(max(x["loss, %"], x["its error"]) for x in own) for own in rows.values())
    table(
        [
            {"loss, %": loss} | {f"{name}, s": seconds_to_reach(loss, rows[name]) for name in rows}
            for loss in least * np.array(LOSSES)
        ]
    )


if __name__ == "__main__":
    main()
