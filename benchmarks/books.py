"""Books beside their contracts one by one, and the memory of a large one."""

from functools import cache, partial

import numpy as np

import jaxstop as js
from reference import cases

from .harness import QUICK, key, once, peak_gigabytes, race, shown, start, table

PATHS = 2**13 if QUICK else None


def against_one_by_one(model, book):
    """The time of the contracts one by one is the sum of each one's first warm call."""
    price = partial(js.price, model, key=key(), paths=PATHS)
    together = race({"book": partial(price, book)}, 1 if QUICK else 3)["book"]
    kinds = {(type(contract.payoff), len(contract.dates)): contract for contract in book}
    once(lambda: list(map(price, kinds.values())))
    return together, *once(lambda: list(map(price, book)))


@cache
def on_shared_paths():
    """Each book is one payoff at 40 strikes, on the same dates."""
    stock = js.BlackScholes(100.0, 0.05, 0.25, 0.02)
    stocks = js.BlackScholes([100.0] * 5, 0.05, 0.2, 0.1)
    heston = js.Heston(100.0, 0.04, 0.04, 2.0, 0.05, 0.4, -0.6)
    books = {
        "puts, 12 dates": (stock, js.Put, js.evenly_spaced(1, 12)),
        "puts, 50 dates": (stock, js.Put, js.evenly_spaced(1, 50)),
        "Heston puts, 12 dates": (heston, js.Put, js.evenly_spaced(1, 12)),
        "basket puts, 3 assets": (cases.mixed_book(0)[0], js.BasketPut, js.evenly_spaced(1, 12)),
        "max-calls, 5 assets": (stocks, js.MaxCall, js.evenly_spaced(3, 9)),
    }
    rows = []
    for name, (model, payoff, dates) in list(books.items())[: 1 if QUICK else None]:
        strikes = np.linspace(90, 110, 8 if QUICK else 40)
        book = [js.Bermudan(payoff(strike), dates) for strike in strikes]
        together, alone, apart = against_one_by_one(model, book)
        values, errors = np.array([[own.value, own.stderr] for own in alone]).T
        prices = together.result
        rows.append(
            {
                "40 Bermudan options": name,
                "as a book, cold, s": together.cold,
                "warm, s": together.warm,
                "one by one, warm, s": apart,
                "ratio of times": together.warm / apart,
                "ratio of errors": float(np.linalg.norm(prices.stderr) / np.linalg.norm(errors)),
                "mean difference in price, %": float(100 * np.mean(prices.value / values - 1)),
            }
        )
    return rows


def on_different_dates():
    model, book = cases.mixed_book(4 if QUICK else 40, kinds=1 if QUICK else 5)
    price = partial(js.price, model, key=key(), paths=PATHS)
    result, cold = once(partial(price, book))
    rows = [
        {
            "work": f"a book of {len(book)}",
            "cold, s": cold,
            "warm, s": "",
            "peak, GB": peak_gigabytes(),
        }
    ]
    if not QUICK:
        seconds = once(lambda: price(cases.mixed_book(1000)[1]))[1]
        rows.append(
            {
                "work": "a book of 1,000",
                "cold, s": "",
                "warm, s": seconds,
                "peak, GB": peak_gigabytes(),
            }
        )
    together, alone, apart = against_one_by_one(model, book)
    rows[0]["warm, s"] = together.warm
    rows.append({"work": "one by one", "cold, s": "", "warm, s": apart, "peak, GB": ""})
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
    on_different_dates()
    table(on_shared_paths())


if __name__ == "__main__":
    main()
