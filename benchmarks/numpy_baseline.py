"""The paper's fits in careful float32 NumPy: the baseline for the timing figures.

Paths lie along the last axis, each basis function costs one multiplication, blocks stay in
cache, and products go to BLAS on all cores. Pseudo regression keeps its basis matrices whole,
which is its fastest form here and takes 2 GB at the paper's size.
"""

import itertools

import numpy as np

RATE, DIVIDEND_YIELD, VOLATILITY, STRIKE, MATURITY = 0.05, 0.1, 0.2, 100.0, 3.0
BLOCK = 8192


class Basis:
    def __init__(self, assets, degree, mean, std):
        self.degree, self.mean, self.std = degree, np.float32(mean), np.float32(std)
        powers = [
            p for p in itertools.product(range(degree + 1), repeat=assets) if sum(p) <= degree
        ]
        rows = {power: row for row, power in enumerate(powers)}
        self.size, self.recipe = len(powers), []
        for power in powers[1:]:
            asset = np.flatnonzero(power)[-1]
            parent = rows[(*power[:asset], *[0] * (assets - asset))]
            self.recipe.append((rows[power], parent, power[asset], asset))

    def block(self, logs, out=None):
        z = (logs - self.mean) / self.std
        table = [np.ones_like(z), z]
        for k in range(1, self.degree):
            table.append((z * table[k] - k**0.5 * table[k - 1]) * (k + 1) ** -0.5)
        out = np.empty((self.size, z.shape[1]), np.float32) if out is None else out
        out[0] = 1
        for row, parent, power, asset in self.recipe:
            np.multiply(out[parent], table[power][asset], out=out[row])
        return out

    def whole(self, logs):
        out = np.empty((self.size, logs.shape[1]), np.float32)
        for part in blocks(logs.shape[1]):
            self.block(logs[:, part], out[:, part])
        return out


def blocks(paths):
    return [slice(start, start + BLOCK) for start in range(0, paths, BLOCK)]


def step(logs, length, generator):
    moved = generator.standard_normal(logs.shape, np.float32)
    moved *= VOLATILITY * length**0.5
    moved += (RATE - DIVIDEND_YIELD - VOLATILITY**2 / 2) * length
    moved += logs
    return moved


def payoff(logs):
    return np.maximum(np.exp(logs.max(0)) - STRIKE, 0)


def pseudo_regression(recursion, assets, dates, degree, mean, std, paths, seed=0):
    """Coefficients for each date but the last."""
    generator, basis = np.random.default_rng(seed), Basis(assets, degree, mean, std)
    length = MATURITY / dates
    discount = float(np.exp(-RATE * length))
    logs = mean + std * generator.standard_normal((assets, paths), np.float32)
    start, future = basis.whole(logs), []
    horizon = 1 if recursion == "TsitsiklisVanRoy" else dates - 1
    for ahead in range(1, horizon + 1):
        logs = step(logs, length, generator)
        future.append((payoff(logs), basis.whole(logs) if ahead < dates - 1 else None))
    fitted = []
    for _ in range(dates - 1):
        if recursion == "TsitsiklisVanRoy":
            cash, design = future[0]
            target = discount * (np.maximum(cash, fitted[0] @ design) if fitted else cash)
        else:
            target = discount * future[len(fitted)][0]
            for coefficients, (cash, design) in reversed(list(zip(fitted, future, strict=False))):
                stops = (cash > 0) & (cash > coefficients @ design)
                target = discount * np.where(stops, cash, target)
        fitted.insert(0, start @ target / paths)
    return np.array(fitted)


def least_squares(recursion, assets, dates, degree, mean, std, paths, seed=0):
    """The basis is built once a date, and serves the fit and the next target."""
    generator, basis = np.random.default_rng(seed), Basis(assets, degree, mean, std)
    length = MATURITY / dates
    discount = float(np.exp(-RATE * length))
    history = [np.full((assets, paths), np.log(100), np.float32)]
    for _ in range(dates):
        history.append(step(history[-1], length, generator))
    value, fitted = payoff(history.pop()), []
    design = np.empty((basis.size, paths), np.float32)
    for logs in reversed(history[1:]):
        value *= discount
        gram, moments = np.zeros((basis.size, basis.size)), np.zeros(basis.size)
        for part in blocks(paths):
            block = basis.block(logs[:, part], design[:, part])
            gram += block @ block.T
            moments += block @ value[part]
        fitted.insert(0, np.linalg.lstsq(gram, moments, rcond=1e-8)[0].astype(np.float32))
        cash, continuation = payoff(logs), fitted[0] @ design
        if recursion == "TsitsiklisVanRoy":
            value = np.maximum(cash, continuation)
        else:
            value = np.where((cash > 0) & (cash > continuation), cash, value)
    return np.array(fitted)
