"""A book beside its contracts one by one, and the memory of a large one."""

import numpy as np

import jaxstop as js
from reference import cases

from .harness import QUICK, key, once, peak_gigabytes, race, shown, start, table

PATHS = 2**13 if QUICK else None


def together_and_apart():
    model, book = cases.mixed_book(4 if QUICK else 40, kinds=1 if QUICK else 5)
    options = {"key": key(), "paths": PATHS}

    def together(contracts=book):
        return js.price(model, contracts, **options)

    def one_by_one():
        return [js.price(model, contract, **options) for contract in book]

    result, cold = once(together)
    rows = [
        {
            "work": f"a book of {len(book)}",
            "cold, s": cold,
            "warm, s": "",
            "peak, GB": peak_gigabytes(),
        }
    ]
    if not QUICK:
        seconds = once(lambda: together(cases.mixed_book(1000)[1]))[1]
        rows.append(
            {
                "work": "a book of 1,000",
                "cold, s": "",
                "warm, s": seconds,
                "peak, GB": peak_gigabytes(),
            }
        )
    timings = race({"together": together, "apart": one_by_one}, 1 if QUICK else 3)
    alone, cold, warm = timings["apart"]
    rows[0]["warm, s"] = timings["together"].warm
    rows.append({"work": "one by one", "cold, s": cold, "warm, s": warm, "peak, GB": ""})
    table(rows)

    values, errors = np.array([[float(own), own.stderr] for own in alone]).T
    off, noise = 100 * (result.value / values - 1), 100 * result.stderr / values
    table(
        [
            {
                "total": shown(result.total),
                "its error, were the prices independent": float(np.linalg.norm(result.stderr)),
                "worst difference from alone, %": float(abs(off).max()),
                "median error, %": float(np.median(noise)),
                "alone, %": float(np.median(100 * errors / values)),
            }
        ]
    )


def main():
    start(__doc__)
    together_and_apart()


if __name__ == "__main__":
    main()
