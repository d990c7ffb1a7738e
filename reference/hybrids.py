"""Two currencies under Hull and White's rates, with an exchange rate and a foreign stock."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxstop as js

NAMES = "EUR", "USD", "USDEUR", "SPX"
EUROPEANS = "currency call", "foreign call", "quanto call", "composite call"


class TwoCurrencies(NamedTuple):
    """Each currency has a flat rate, a mean reversion and a volatility."""

    home: tuple = (0.02, 0.03, 0.008)
    abroad: tuple = (0.04, 0.05, 0.012)
    fx: float = 0.9
    fx_volatility: float = 0.11
    stock: float = 100.0
    stock_volatility: float = 0.22
    dividend: float = 0.015
    correlation: tuple = (
        (1, 0.5, -0.2, 0.1),
        (0.5, 1, 0.3, 0.25),
        (-0.2, 0.3, 1, -0.4),
        (0.1, 0.25, -0.4, 1),
    )

    @staticmethod
    def at_random(random):
        def rates():
            return random.uniform(-0.01, 0.07), random.uniform(0, 0.6), random.uniform(0, 0.018)

        loadings = random.normal(size=(4, 5))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        fx = np.exp(random.uniform(-3, 3)), random.uniform(0.04, 0.3)
        stock = np.exp(random.uniform(0, 8)), random.uniform(0.1, 0.45), random.uniform(0, 0.05)
        return TwoCurrencies(rates(), rates(), *fx, *stock, loadings @ loadings.T)

    def model(self, **replaced):
        parts = (
            js.HullWhite(*self.home),
            js.HullWhite(*self.abroad),
            js.BlackScholes(self.fx, "EUR", self.fx_volatility, "USD"),
            js.BlackScholes(self.stock, "USD", self.stock_volatility, self.dividend),
        )
        places = itertools.combinations(range(len(NAMES)), 2)
        pairs = {(NAMES[i], NAMES[j]): self.correlation[i][j] for i, j in places}
        return js.Hybrid(dict(zip(NAMES, parts, strict=True)) | replaced, pairs)

    def european(self, trade, strike, maturity):
        """Margrabe's formula, on logarithms that are jointly normal under the home measure."""
        roots, weights = np.polynomial.legendre.leggauss(200)
        left, weights = (roots + 1) * maturity / 2, weights * maturity / 2
        own, correlation = np.eye(4)[..., None], np.array(self.correlation, float)

        # Each variable is its mean, and what a shock to each driver adds with some time left.
        def variable(mean, responses):
            return np.append(mean, (responses * np.ones_like(left)).ravel())

        def covariance(first, second):
            first, second = (x[1:].reshape(4, -1) for x in (first, second))
            return np.einsum("in,ij,jn,n", first, correlation, second, weights)

        def lognormal(log_mean, responses):
            centred = variable(0, responses)
            return variable(log_mean - covariance(centred, centred) / 2, responses)

        def log_discount(driver, rate, speed, volatility):
            duration = -np.expm1(-speed * left) / speed if speed else left
            return lognormal(-rate * maturity, -own[driver] * volatility * duration)

        def under_home_measure(foreign):
            return foreign - variable(covariance(foreign, density), 0 * own[0])

        density = lognormal(0, own[2] * self.fx_volatility)
        home, abroad = log_discount(0, *self.home), log_discount(1, *self.abroad)
        growth = np.log(self.stock) - self.dividend * maturity
        stock = under_home_measure(lognormal(growth, own[3] * self.stock_volatility) - abroad)
        fx = density + variable(np.log(self.fx), 0 * own[0]) - home + under_home_measure(abroad)
        cash = variable(np.log(strike), 0 * own[0])
        received, paid = {
            "currency call": (fx, cash),
            "foreign call": (stock + fx, cash + fx),
            "quanto call": (stock, cash),
            "composite call": (stock + fx, cash),
        }[trade]
        worths = [np.exp(x[0] + covariance(x, x) / 2) for x in (received + home, paid + home)]
        deviation = np.sqrt(covariance(received - paid, received - paid))
        score = np.log(worths[0] / worths[1]) / deviation + deviation / 2
        return worths[0] * ndtr(score) - worths[1] * ndtr(score - deviation)


def contract(trade, strike, maturity):
    def paying(underlying):
        return js.TermSheet(js.Pay(maturity, lambda s: jnp.maximum(underlying(s) - strike, 0)))

    if trade == "foreign swaption":
        swaption = js.BermudanSwaption(strike, range(1, maturity), maturity, notional=100)
        return js.on("USD", swaption)
    return {
        "currency call": js.on("USDEUR", js.European(js.Call(strike), maturity)),
        "foreign call": js.on("SPX", js.European(js.Call(strike), maturity)),
        "quanto call": paying(lambda s: s["SPX"]),
        "composite call": paying(lambda s: s["SPX"] * s["USDEUR"]),
    }[trade]


def put_under_random_rates():
    parts = {"EUR": js.HullWhite(0.04, 0.05, 0.015), "DAX": js.BlackScholes(100, "EUR", 0.2, 0.02)}
    put = js.on("DAX", js.Bermudan(js.Put(105), range(1, 11)))
    return js.Hybrid(parts, {("EUR", "DAX"): 0.4}), put


def trades():
    """By name: the model, the contract and its value."""
    market, terms = TwoCurrencies(), [(0.8, 10), (110, 5), (110, 5)]
    found = {
        trade: (market.model(), contract(trade, *own), market.european(trade, *own))
        for trade, own in zip(EUROPEANS[:3], terms, strict=True)
    }
    return found | {
        # Dynamic programming on a grid, good to about 1e-5 of the value.
        "foreign swaption": (market.model(), contract("foreign swaption", 0.04, 10), 4.880419),
        # From `random_rates.bermudan_put`, good to about 1e-6 of the value.
        "Bermudan put under random rates": (*put_under_random_rates(), 19.81535),
    }


class OwnAsset(js.Model):
    """Its volatility falls as it rises."""

    spot: float
    rate: float
    dividend_yield: float = 0.0

    def step(self, start, end, state, normals):
        deviation = (0.06 + 0.1 / (1 + state / self.spot)) * jnp.sqrt(end - start)
        growth = (self.rate - self.dividend_yield) * (end - start)
        return state * jnp.exp(growth + deviation * (normals - deviation / 2))


def _smile():
    surface = js.VolatilitySurface([3, 30], [0.6, 0.9, 1.3], [[0.115, 0.1, 0.095]] * 2)
    return js.LocalVolatility(0.9, "EUR", surface, "USD")


# Functions that make an exchange rate and a foreign stock.
OTHER_PARTS = {
    "Black-Scholes": lambda: (
        js.BlackScholes(0.9, "EUR", js.Curve([4, 9], [0.15, 0.08]), "USD"),
        js.BlackScholes(100, "USD", 0.15),
    ),
    "quoted the other way round, and Merton": lambda: (
        js.BlackScholes(1.1, "USD", 0.11, "EUR"),
        js.Merton(100, "USD", 0.1, 0.3, -0.1, 0.1),
    ),
    "Heston": lambda: (
        js.Heston(0.9, "EUR", 0.012, 1, 0.01, 0.2, 0.3, "USD"),
        js.Heston(100, "USD", 0.02, 1, 0.02, 0.3, -0.6),
    ),
    "local volatility, and Bachelier": lambda: (_smile(), js.Bachelier(100, "USD", 15)),
    "a user's own": lambda: (OwnAsset(0.9, "EUR", "USD"), OwnAsset(100, "USD")),
}


def tradables(kind, times, key, paths):
    """By path and time, the discounted worth of each in euros, as a share of today's."""
    fx, stock = OTHER_PARTS[kind]()
    abroad = js.HullWhite(js.Curve([5, 30], [0.05, 0.03]), [0.05, 0.5], [0.007, 0.004], -0.5)
    market = TwoCurrencies()
    found = js.simulate(market.model(USD=abroad, USDEUR=fx, SPX=stock), times, key=key, paths=paths)
    home, rates = np.asarray(found.discount_factors, float), np.asarray(found["USDEUR"] / fx.spot)
    foreign = home / rates if kind.startswith("quoted the other way") else home * rates
    return {
        "euro bond": home * np.exp(market.home[0] * times),
        "dollar bond": foreign * np.exp(np.asarray(abroad.rate.integral(0, times))),
        "stock": foreign * np.asarray(found["SPX"] / stock.spot),
    }
