"""Netting sets of the size that a bank has."""

import json
from pathlib import Path

import numpy as np

import jaxstop as js

# The exposure of `swap_book(1000)` under HullWhite(0.03, 0.03, 0.01), every quarter for 20 years.
THOUSAND_SWAPS = json.loads(Path(__file__).with_name("thousand_swaps.json").read_text())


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


def swap_book_values(rates, count, months, paths=2**18):
    """The values and discounts of `swap_book` on exact monthly paths, in NumPy and swap by swap.

    `rates` is an `exposures.HullWhite`. Each result has a row for each of the months.
    """
    random, month = np.random.default_rng(1), 1 / 12
    times = np.arange(max(months) + 1) * month
    factors, integrals = np.zeros((2, len(times), paths))
    for step in range(1, len(times)):
        left = (np.arange(64) + 0.5) / 64 * month
        loadings = rates.volatility * np.array([np.exp(-rates.speed * left), rates.duration(left)])
        root = np.linalg.cholesky(loadings @ loadings.T * month / 64)
        normals = random.normal(size=(2, paths // 2))
        shocks = root @ np.hstack([normals, -normals])
        factors[step] = factors[step - 1] * np.exp(-rates.speed * month) + shocks[0]
        integrals[step] = (
            integrals[step - 1] + factors[step - 1] * rates.duration(month) + shocks[1]
        )
    excess = factors + (rates.volatility * rates.duration(times))[:, None] ** 2 / 2
    discounts = np.exp(-rates.rate * times[:, None] - integrals - integrals.var(1)[:, None] / 2)

    def bond(now, maturity):
        return rates.bond(now * month, maturity * month, excess[now])

    values = np.zeros((len(months), paths))
    for first, years, fixed_rate, size in random_swaps(count):
        for start in range(first, first + 12 * years, 12):
            for row, now in enumerate(months):
                if now <= start + 12:
                    grown = 1 / bond(start, start + 12) if start < now else None
                    end = bond(now, start + 12)
                    floating = bond(now, start) if grown is None else grown * end
                    values[row] += size * (floating - (1 + fixed_rate) * end)
    return values, discounts[months]
