"""Trades that desks have, as term sheets, with their right values and where those come from."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxstop as js

GRID = "dynamic programming on a grid, good to about 1e-5 of the value"
SOBOL = "2^21 Sobol paths in NumPy, good to about 5e-5; the bumped Greeks to about 0.5%"
LUO = "Luo and Shevchenko, arXiv 1408.6938, Table 3"
AYACHE = "Ayache, Forsyth and Vetzal (2003), The valuation of convertible bonds with credit risk"

QUARTERS, DAYS = np.arange(1, 9) / 4, np.arange(1, 505) / 252


class Trade(NamedTuple):
    model: js.Model
    contract: js.Contract
    value: float
    source: str
    greeks: dict | None = None  # to the first asset
    has_lattice: bool = True


def autocallable(coupon=2.0, watched=DAYS, issuer_calls=False, coupon_barrier=70, knock_in=60):
    """Two years on the worst of any stocks, with coupons that are made up for later."""

    def redemption(s):
        return jnp.where(s["breached"], jnp.minimum(s.prices.min(), 100), 100)

    if issuer_calls:
        early = js.Right(QUARTERS[:-1], 100, by="issuer")
    else:
        early = js.Trigger(QUARTERS[:-1], lambda s: s.prices.min() >= 100, pays=100)
    return js.TermSheet(
        js.Track("breached", watched, lambda s: s["breached"] | (s.prices.min() < knock_in), False),
        js.Pay(QUARTERS, lambda s: (s.prices.min() >= coupon_barrier) * coupon * (s["owed"] + 1)),
        js.Track(
            "owed", QUARTERS, lambda s: (s.prices.min() < coupon_barrier) * (s["owed"] + 1), 0
        ),
        early,
        js.Pay(2, redemption),
    )


def target_redemption(target, last_payment):
    def gain(s):
        return jnp.maximum(s.prices[0] - 1, 0)

    fixings = np.arange(1, 21) * 30 / 365
    pays = {"nothing": 0, "the rest": lambda s: target - s["gained"], "all": gain}[last_payment]
    return js.TermSheet(
        js.Trigger(fixings, lambda s: s["gained"] + gain(s) >= target, pays=pays),
        js.Track("gained", fixings, lambda s: s["gained"] + gain(s), 0.0),
        js.Pay(fixings, gain),
    )


def stock(s):
    return s.prices[0]


CONVERTIBLE = js.TermSheet(
    js.Pay(np.arange(1, 10) / 2, 4),
    js.Right(js.Anytime(0, 5), stock),
    js.Right(3, 105),
    js.Right(js.Anytime(2, 5), lambda s: 110 + 8 * (s.time % 0.5), by="issuer"),
    js.Pay(5, 104),
    js.OnDefault(stock),
)
SOFT_CALL = js.TermSheet(
    js.Pay(range(1, 6), 2),
    js.Right(np.arange(1, 61) / 12, stock),
    js.Right(np.arange(24, 60) / 12, 100, by="issuer", when=lambda s: stock(s) >= 130),
    js.Pay(5, 100),
    js.OnDefault(40),
)
BOND = js.TermSheet(
    js.Pay(np.arange(1, 21) / 2, 2.5),
    js.Right([1, 3, 5, 7, 9], 100),
    js.Right([2, 4, 6, 8], 110, by="issuer"),
    js.Pay(10, 100),
)

_ONE, _FX = js.BlackScholes(100, 0.04, 0.25, 0.02), js.BlackScholes(1.05, 0, 0.2)
_CLOSES = DAYS[:149], np.repeat([85, 58, 66], 63)[:149]
_MONTHS = np.arange(1, 13) / 12
_FORWARDS = 19.4, 18.0, 17.1, 17.1, 17.8, 19.1, 20.6, 22.0, 22.9, 22.9, 22.2, 20.9

TRADES = {
    "autocallable, daily barrier": Trade(
        _ONE,
        autocallable(),
        98.44636,
        GRID,
        {"delta": 0.252912, "gamma": -0.01984229, "vega": -48.63985},
    ),
    "the same, callable by its issuer": Trade(
        _ONE,
        autocallable(issuer_calls=True),
        98.20958,
        GRID,
        {"delta": 0.2565408, "gamma": -0.01901878, "vega": -58.09904},
    ),
    "autocallable on three stocks": Trade(
        js.BlackScholes([100, 96, 103], 0.03, [0.25, 0.3, 0.22], 0.02, 0.5),
        autocallable(2.5, QUARTERS),
        94.31228,
        SOBOL,
        {"delta": 0.1635748, "vega": -35.64141},
        False,
    ),
    "digital": Trade(
        js.BlackScholes(90, 0.05, 0.2),
        js.European(lambda t, x: 100.0 * (x[0] > 105), 1),
        25.43406,
        "closed form",
        {"delta": 1.738795, "gamma": 0.04064467, "vega": 65.84438},
    ),
    "target 0.3, no last payment": Trade(
        _FX, target_redemption(0.3, "nothing"), 0.19544, LUO, None, False
    ),
    "target 0.5, the rest paid": Trade(
        _FX, target_redemption(0.5, "the rest"), 0.3818, LUO, None, False
    ),
    "target 0.9, all paid": Trade(_FX, target_redemption(0.9, "all"), 0.67891, LUO, None, False),
    "convertible": Trade(js.BlackScholes(100, 0.05, 0.2), CONVERTIBLE, 125.9529, AYACHE),
    "convertible with default": Trade(
        js.Defaultable(js.BlackScholes(100, 0.05, 0.2), 0.02), CONVERTIBLE, 122.7316, AYACHE
    ),
    "convertible with a soft call": Trade(
        js.Defaultable(js.BlackScholes(85, 0.04, 0.35, 0.02), 0.03), SOFT_CALL, 107.5187, GRID
    ),
    "bond with calls and puts": Trade(js.HullWhite(0.032, 0.1, 0.01), BOND, 111.3037, GRID),
    "autocallable, 150 days old": Trade(
        js.BlackScholes(66, 0.04, 0.25, 0.02),
        js.seasoned(autocallable(), 150 / 252, _CLOSES),
        70.7413,
        GRID,
    ),
    "running swap": Trade(
        js.HullWhite(0.02, 0.05, 0.01),
        js.seasoned(js.Swap(0.02, np.arange(21) / 2, notional=1000), 0.2, ([0], [0.035])),
        8.31373,
        "closed form",
    ),
    "store with a least level": Trade(
        js.ClewlowStrickland(js.Curve(_MONTHS, _FORWARDS), 0, 0.6, 4),
        js.Storage(_MONTHS, 10, 2, 3, final=0, minimum=9 * (np.arange(12) == 8)),
        46.64387,
        "dynamic programming on whole units, good to about 1e-4 of the value",
    ),
}
