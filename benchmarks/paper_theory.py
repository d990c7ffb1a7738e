"""The paper's theory: squared error falls as K / M, and cost grows as K against K^2."""

from functools import partial

import jax
import numpy as np

import jaxstop as js

from .harness import QUICK, key, progress, race, start, table

measure = js.Normal(mean=0.0, std=1.0)
regressions = {"pseudo": js.PseudoRegression(measure), "least squares": js.LeastSquares()}


def squared_error(basis, paths, seed):
    """E[Y | X] = 1 is in the span, so all error is statistical; Parseval gives its norm."""
    first, second = jax.random.split(key(seed))
    x, y = measure.sample(first, paths=paths, assets=3), 1 + jax.random.normal(second, (paths,))
    fitted = js.conditional_expectation(x, y, basis=basis, regression=regressions["pseudo"])
    return float((fitted.coefficients.at[0].add(-1) ** 2).sum())


def main():
    start(__doc__)
    rows = []
    for degree in progress((2,) if QUICK else (1, 3, 5)):
        basis, sizes = js.Hermite(degree=degree), (2**10, 2**12) if QUICK else (2**12, 2**15, 2**18)
        functions = basis.count(3)
        errors = [
            np.mean([squared_error(basis, size, seed) for seed in range(100)]) for size in sizes
        ]
        # Each coefficient has variance E[Y^2] / M = 2 / M, less 1 / M for the constant.
        theory = (2 * functions - 1) / np.array(sizes)
        rows += [
            {
                "K": functions,
                "M": size,
                "squared error": error,
                "over (2K - 1) / M": error / expected,
            }
            for size, error, expected in zip(sizes, errors, theory, strict=True)
        ]
    table(rows)

    x = measure.sample(key(), paths=2**10 if QUICK else 2**18, assets=6)
    rows = []
    for degree in (1, 2) if QUICK else (3, 4, 5, 6, 7):
        basis = js.Hermite(degree=degree)
        fits = {
            name: partial(
                js.conditional_expectation, x, x[:, 0], basis=basis, regression=regression
            )
            for name, regression in regressions.items()
        }
        rows.append(
            {"K": basis.count(6)} | {name: timing.warm for name, timing in race(fits, 3).items()}
        )
    table(rows)
    functions = [row["K"] for row in rows]
    for name in regressions:
        seconds = [row[name] for row in rows]
        power = np.polyfit(np.log(functions[-3:]), np.log(seconds[-3:]), 1)[0]
        print(f"{name}: seconds grow as K^{power:.2f} over the largest bases")


if __name__ == "__main__":
    main()
