"""Draw the pictures of the manual's examples. `make figures` draws the charts."""

from pathlib import Path

import jax
import numpy as np

import jaxstop as js
from benchmarks.charts import panels

DOCS = Path(__file__).parent.parent / "docs"
KEY = jax.random.key(0)


def put_policy():
    put = js.Bermudan(js.Put(40.0), js.evenly_spaced(1.0, 50))
    return js.fit(js.BlackScholes(36.0, 0.06, 0.2), put, key=KEY)


def exercise():
    left, right = panels(2)
    pair = js.BlackScholes([100.0] * 2, 0.05, 0.2, 0.1)
    call = js.Bermudan(js.MaxCall(100.0), js.evenly_spaced(3.0, 9))
    js.plot_exercise_boundary(put_policy(), limits=(28, 44), ax=left)
    left.set_title("A put with 50 dates")
    return js.plot_exercise_region(js.fit(pair, call, key=KEY), 5, limits=(60, 180), ax=right)


def policy():
    left, right = panels(2)
    js.plot_exercise_boundary(put_policy(), ax=left)
    return js.plot_continuation_value(put_policy(), 24, limits=(28, 46), ax=right)


def exposure():
    swap = js.Swap(0.042, range(6), payer=False, notional=100.0)
    swaption = js.BermudanSwaption(0.042, [1, 2, 3, 4], 5, notional=50.0)
    times = np.arange(1, 61) / 12
    future = js.exposure(js.HullWhite(0.04, 0.05, 0.01), [swap, swaption], times, key=KEY)
    return js.plot_exposure(future, ax=panels(1))


def ladder():
    """The example of docs/paper.md."""

    def market(spot, volatility):
        return js.BlackScholes(jax.numpy.full(2, spot), 0.05, volatility, 0.1)

    call, spots = js.Bermudan(js.MaxCall(100.0), js.evenly_spaced(3.0, 9)), np.linspace(80, 120, 9)
    regression = js.PseudoRegression(js.LogNormal.covering(market(100.0, 0.2), call))
    method, ax = js.TsitsiklisVanRoy(regression, js.Hermite(degree=5), paths=2_000_000), panels(1)
    for volatility in (0.15, 0.2, 0.25):
        prices = [
            js.price(market(x, volatility), call, method=method, key=KEY).value for x in spots
        ]
        ax.plot(spots, prices, marker="o", label=f"volatility {volatility:.0%}")
    ax.set(xlabel="spot of both assets", ylabel="price")
    ax.legend()
    return ax


for draw in (exercise, policy, exposure, ladder):
    draw().figure.savefig(DOCS / "pictures" / f"{draw.__name__}.png", dpi=110)
