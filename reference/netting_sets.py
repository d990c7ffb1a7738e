"""Netting sets of the size that a bank has."""

import numpy as np

import jaxstop as js


def random_swaps(count, seed=0):
    """The first month, years, fixed rate and signed notional of each."""
    random = np.random.default_rng(seed)
    terms = (
        random.integers(0, 24, count),
        random.integers(1, 19, count),
        random.uniform(0.02, 0.04, count),
        random.normal(0.1, 1, count),
    )
    return list(zip(*(column.tolist() for column in terms), strict=True))


def swap_book(count, seed=0):
    """Yearly swaps that start in any of the next 24 months."""
    return [
        js.Swap(rate, first / 12 + np.arange(years + 1), size > 0, abs(size))
        for first, years, rate, size in random_swaps(count, seed)
    ]


def two_currencies():
    """Each has ten nodes on its curve."""
    nodes = np.array([1, 2, 3, 4, 5, 7, 10, 12, 15, 20.0])
    return js.Hybrid(
        {
            "EUR": js.HullWhite(js.Curve(nodes, 0.025 + 0.0005 * nodes), 0.03, 0.008),
            "USD": js.HullWhite(js.Curve(nodes, 0.035 - 0.0002 * nodes), 0.05, 0.011),
            "USDEUR": js.BlackScholes(0.9, rate="EUR", volatility=0.11, dividend_yield="USD"),
        },
        {("EUR", "USD"): 0.5, ("EUR", "USDEUR"): 0.1, ("USD", "USDEUR"): -0.2},
    )


def bank_book(swaps=1000, options=20):
    """Swaps and Bermudan swaptions in both currencies, and currency options; and the positions."""
    random, names = np.random.default_rng(1), ("EUR", "USD")
    book = [js.on(names[n % 2], swap) for n, swap in enumerate(swap_book(swaps))]
    for n in range(options):
        dates = random.integers(6, 36) / 12 + np.arange(random.integers(4, 15))
        swaption = js.BermudanSwaption(random.uniform(0.025, 0.04), dates, dates[-1] + 1, n % 3 > 0)
        book.append(js.on(names[n % 2], swaption))
    for n in range(options):
        payoff = (js.Call, js.Put)[n % 2](random.uniform(0.8, 1.0))
        book.append(js.on("USDEUR", js.European(payoff, random.integers(3, 61) / 12)))
    return book, np.append(np.ones(swaps), random.normal(2, 4, 2 * options))
