"""Stopping problems under a Gaussian short rate of one or two factors, on a grid in float64.

The formulas are those of G2++ in Brigo and Mercurio, "Interest Rate Models", section 4.2.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

# The grid reaches this many standard deviations beyond where the longest bond draws its value.
REACH = 6.5
POINTS = {1: 4001, 2: 321}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(96)


class Rates(NamedTuple):
    """Forward rates that hold up to each knot, and a speed and a volatility for each factor."""

    knots: np.ndarray
    forwards: np.ndarray
    speeds: np.ndarray
    volatilities: np.ndarray
    correlation: float = 0.0

    def discount(self, time):
        edges = np.r_[0, self.knots[:-1], np.inf]
        return np.exp(-np.diff(np.minimum(edges, time)) @ self.forwards)

    def durations(self, length):
        exponents = np.multiply.outer(length, self.speeds + 1e-12)
        return -np.expm1(-exponents) / (self.speeds + 1e-12)

    def covariance(self, length):
        """Of the factors and, last, of their sum's integral, after this long."""
        left, count = length * (NODES + 1) / 2, len(self.speeds)
        decays = np.exp(-np.multiply.outer(left, self.speeds))[:, None] * np.eye(count)
        loadings = np.append(decays, self.durations(left)[:, None], 1) * self.volatilities
        matrix = np.where(np.eye(count), 1, self.correlation)
        return np.einsum("n,nai,ij,nbj->ab", WEIGHTS * length / 2, loadings, matrix, loadings)

    def bond(self, time, maturity, factors):
        spreads = [self.covariance(x)[-1, -1] for x in (maturity - time, maturity, time)]
        forward = self.discount(maturity) / self.discount(time)
        exposure = sum(b * x for b, x in zip(self.durations(maturity - time), factors, strict=True))
        return forward * np.exp((spreads[0] - spreads[1] + spreads[2]) / 2 - exposure)

    def axes(self, time, end):
        covariance = self.covariance(time)
        pulls = covariance[:-1, -1] + covariance[:-1, :-1] @ self.durations(end - time)
        reaches = REACH * np.sqrt(np.diag(covariance)[:-1]) + abs(pulls)
        return [np.linspace(-reach, reach, POINTS[len(reaches)]) for reach in reaches]

    def step_back(self, start, end, before, axes, values):
        """The bond's price times the mean under the measure that it weights."""
        covariance, spacings = self.covariance(end - start), [x[1] - x[0] for x in axes]
        margin = len(values) // 2
        padded = np.pad(values, margin, "edge")
        waves = [2 * np.pi * fft.fftfreq(len(padded), spacing) for spacing in spacings]
        waves = np.array(np.meshgrid(*waves, indexing="ij"))
        variances = np.einsum("i...,ij,j...->...", waves, covariance[:-1, :-1], waves)
        blurred = fft.ifftn(fft.fftn(padded) * np.exp(-variances / 2)).real
        decays = np.exp(-self.speeds * (end - start))
        moved = zip(before, decays, covariance[:-1, -1], axes, spacings, strict=True)
        places = [(x * decay - pull - axis[0]) / h + margin for x, decay, pull, axis, h in moved]
        means = ndimage.map_coordinates(blurred, np.broadcast_arrays(*places), mode="nearest")
        return self.bond(start, end, before) * means


def solve(rates, dates, end, decide):
    """Today's value. `decide(number, bond, later)` is given a function for the price of a bond."""
    axes, later = rates.axes(dates[-1], end), 0.0
    for number in reversed(range(len(dates))):
        time, factors = dates[number], np.meshgrid(*axes, indexing="ij", sparse=True)
        values = decide(number, lambda due, t=time, x=factors: rates.bond(t, due, x), later)
        values = np.broadcast_to(values, [len(axis) for axis in axes])
        start = dates[number - 1] if number else 0.0
        earlier = rates.axes(start, end) if number else [np.zeros(1)] * len(axes)
        before = np.meshgrid(*earlier, indexing="ij", sparse=True)
        later, axes = rates.step_back(start, time, before, axes, values), earlier
    return later.item()


def swaption(rates, fixed_rate, dates, periods, accruals, payer):
    def decide(number, bond, later):
        first = np.searchsorted(periods, dates[number] - 1e-9)
        coupons = sum(
            x * bond(due) for x, due in zip(accruals[first:], periods[first + 1 :], strict=True)
        )
        swap = bond(periods[first]) - bond(periods[-1]) - fixed_rate * coupons
        return np.maximum(later, swap if payer else -swap)

    return solve(rates, dates, periods[-1], decide)


def callable_bond(rates, dates, coupons, call_prices):
    """It repays 100."""

    def decide(number, bond, later):
        is_last = number == len(dates) - 1
        return coupons[number] + (100 if is_last else np.minimum(later, call_prices[number]))

    return solve(rates, dates, dates[-1], decide)
