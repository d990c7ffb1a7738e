"""Bermudan prices under Black-Scholes in one or two dimensions, by convolution on a grid."""

import numpy as np
from scipy.signal import fftconvolve


def bermudan(payoff, dates, spot, rate, volatility, dividend_yield=0.0, correlation=0.0, rights=1):
    """`payoff` takes one array of prices an asset. The grid follows the Brownian motions."""
    spot, dates = np.atleast_1d(spot).astype(float), np.asarray(dates, float)
    assets, volatility = len(spot), np.broadcast_to(volatility, spot.shape)
    points = 8001 if assets == 1 else 701
    axis = np.linspace(-7, 7, points) * np.sqrt(dates[-1])
    motions = np.meshgrid(*[axis] * assets, indexing="ij")
    if assets == 2:
        motions = [motions[0], correlation * motions[0] + np.sqrt(1 - correlation**2) * motions[1]]
    drifts = rate - np.asarray(dividend_yield) - volatility**2 / 2
    values = np.zeros((rights + 1, *[points] * assets))
    for time, length in zip(dates[::-1], np.diff(dates, prepend=0)[::-1], strict=True):
        prices = [
            spot[k] * np.exp(drifts[k] * time + volatility[k] * motions[k]) for k in range(assets)
        ]
        values[1:] = np.maximum(values[1:], payoff(*prices) + values[:-1])
        if length > 0:
            weights = np.exp(-(axis**2) / (2 * length))
            for dimension in range(1, assets + 1):
                shape = [points if k == dimension else 1 for k in range(assets + 1)]
                kernel = (weights / weights.sum()).reshape(shape)
                values[1:] = fftconvolve(values[1:], kernel, "same", axes=dimension)
            values *= np.exp(-rate * length)
    return values[(rights, *[points // 2] * assets)]


def slope(function, at, bump):
    return (function(at + bump) - function(at - bump)) / (2 * bump)
