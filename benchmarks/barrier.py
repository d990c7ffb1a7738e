"""The up-and-out max-call beside the lower bounds of Ciocan and Mišić."""

import numpy as np

import jaxstop as js

from .harness import QUICK, key, progress, shown, start, table

# "Interpretable optimal stopping": plain least squares, and their best policy.
PUBLISHED = {"least squares": 41.22, "best policy": 43.08}


def main():
    start(__doc__)
    model = js.BlackScholes([100.0] * 4, rate=0.05, volatility=0.2)
    payoff = js.KnockOut(js.MaxCall(100.0), upper=170.0)
    readings = {
        "first date today": np.arange(54) / 18,
        "first date after one step": np.arange(1, 55) / 18,
    }
    rows = []
    for reading, dates in progress(readings.items()):
        option = js.Bermudan(payoff, dates)
        method = js.choose_method(model, option, paths=2**11 if QUICK else None)
        result = js.price(model, option, method=method, paths=2**11 if QUICK else None, key=key())
        upper = (
            "" if QUICK else shown(js.bounds(model, option, policy=result.policy, key=key()).upper)
        )
        rows.append({"reading": reading, "our price": shown(result), "our upper bound": upper})
        rows[-1] |= {name: str(value) for name, value in PUBLISHED.items()}
    table(rows)


if __name__ == "__main__":
    main()
