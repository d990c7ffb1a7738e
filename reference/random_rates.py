"""A Bermudan put on a stock under Hull and White's rates, by dynamic programming on a grid."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve


def bermudan_put(stock, rates, correlation, strike, years, points=(129, 2049), is_european=False):
    """It may be exercised once a year. The curve is flat, and the mean reversion is positive.

    `stock` is the spot, volatility and dividend yield; `rates` the rate, reversion and volatility.
    The state is the short rate less its mean, and the log of the stock over its spot. Each year's
    move is normal under the measure of the bond that matures at its end.
    """
    (spot, volatility, dividend), (rate, speed, sigma) = stock, rates

    def duration(time):
        return -np.expm1(-speed * time) / speed

    def bond_variance(time):
        return (sigma / speed) ** 2 * (time - duration(time) - speed * duration(time) ** 2 / 2)

    cross = correlation * sigma * volatility
    rate_drift = -((sigma * duration(1)) ** 2) / 2
    rate_variance = sigma**2 * duration(2) / 2
    stock_variance = volatility**2 + 2 * cross * (1 - duration(1)) / speed + bond_variance(1)
    covariance = cross * duration(1) - rate_drift
    precision = np.linalg.inv([[rate_variance, covariance], [covariance, stock_variance]])

    deviations = (
        sigma * np.sqrt(duration(2 * years) / 2),
        volatility * np.sqrt(years) + np.sqrt(bond_variance(years)),
    )
    axes = [np.linspace(-7, 7, count) * x for count, x in zip(points, deviations, strict=True)]
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    density = np.exp(-np.einsum("i...,ij,j...", grid, precision, grid) / 2)
    value = payoff = np.maximum(strike - spot * np.exp(grid[1]), 0)
    for year in reversed(range(years)):
        convexity = (bond_variance(1) - bond_variance(year + 1) + bond_variance(year)) / 2
        log_bond = convexity - rate - duration(1) * grid[0]
        means = (
            grid[0] * np.exp(-speed) + rate_drift,
            grid[1] - dividend - log_bond - stock_variance / 2,
        )
        places = [(mean - x[0]) / (x[1] - x[0]) for mean, x in zip(means, axes, strict=True)]
        expected = fftconvolve(value, density / density.sum(), "same")
        value = np.exp(log_bond) * map_coordinates(expected, places, mode="nearest")
        if year and not is_european:
            value = np.maximum(value, payoff)
    return value[points[0] // 2, points[1] // 2]
