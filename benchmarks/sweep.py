"""Random American calls and puts, from an hour to 50 years, against QuantLib."""

import numpy as np

from reference import sweep

from .harness import QUICK, key, progress, start, table


def summary(name, rows):
    outcomes = [outcome for _, outcome in rows]
    silent = [abs(outcome.miss) for outcome in outcomes if not outcome.warning]
    return {
        "volatility × √maturity": name,  # noqa: RUF001
        "cases": len(rows),
        "warn": len(rows) - len(silent),
        "off, with a warning": sum(abs(x.miss) > 1 for x in outcomes if x.warning),
        "off in silence": sum(miss > 1 for miss in silent),
        "worst silent miss / allowed": float(max(silent, default=0.0)),
    }


def main():
    start(__doc__)
    cases = [sweep.draw(number) for number in range(2 if QUICK else 500)]
    exact = [(case, sweep.outcome(case, None)) for case in progress(cases)]
    table([summary("all, on the lattice", exact)])
    rows = [(case, sweep.outcome(case, key(number))) for number, case in enumerate(progress(cases))]
    bands = {"under 0.8": (0, 0.8), "0.8 to 3": (0.8, 3), "over 3": (3, np.inf), "all": (0, np.inf)}
    table(
        [
            summary(name, [row for row in rows if low <= row[0].deviation < high])
            for name, (low, high) in bands.items()
        ]
    )
    for case, outcome in exact + rows:
        if outcome.warning or abs(outcome.miss) > 1:
            print(case, outcome, sep="\n  ")


if __name__ == "__main__":
    main()
