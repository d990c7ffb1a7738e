"""Small policies that together hold every class that a policy file can.

`python -m tests.saved_policies FOLDER` saves them with their answers. The files under
`fixtures/version1` were made so with release 539bb4c, and must never be made again.
"""

import dataclasses
import json
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxstop as js

DATES, PATHS = [0.5, 1.0, 1.5], 2**14


class Case(NamedTuple):
    model: object
    contract: object
    method: object  # None stands for the default
    typical_state: list
    supplied: tuple = ()  # what `load` needs again
    rights: tuple = (None,)


def spread(t, x):
    return x[0] - x[1:].mean()


def best_of(t, x):
    return x.max() - 100


def roots(t, state):
    return jnp.sqrt(state / 100)


def powers(features):
    return (features[0] - 1) ** jnp.arange(3)


def cases():
    def bermudan(payoff):
        return js.Bermudan(payoff, DATES)

    def assets(count, unlike=False):
        scale = np.linspace(0.6, 1.5, count) if unlike else 1.0
        correlation = 0.3 + 0.7 * np.eye(count) if unlike else 0.3
        return js.BlackScholes([100.0] * count, 0.05, 0.25 * scale, 0.08 * scale, correlation)

    def least_squares(basis=None, recursion=js.LongstaffSchwartz, **options):
        return recursion(js.LeastSquares(), basis or js.Hermite(degree=3), paths=PATHS, **options)

    def pseudo(measure, basis, **options):
        return js.TsitsiklisVanRoy(js.PseudoRegression(measure, **options), basis, paths=PATHS)

    one = js.BlackScholes(100.0, 0.06, 0.25)
    lookback = js.Accumulator(
        lambda t, x, highest: highest - x[0], lambda t, x, highest: jnp.maximum(highest, x[0]), 100
    )
    return {
        "american": Case(one, js.American(js.Put(105), 1.0, steps=4), None, [95]),
        "swing": Case(
            one,
            js.Swing(js.Call(100), js.evenly_spaced(1, 5), rights=3, refraction=0.3),
            None,
            [105],
            rights=(1, 2, 3),
        ),
        "swaption": Case(
            js.HullWhite(js.Curve([1, 4], [0.04, 0.05]), 0.1, 0.01),
            js.BermudanSwaption(0.045, DATES, 3.0, notional=100),
            pseudo(js.Normal(0.05, 0.01), js.Hermite(degree=4)),
            [0.05],
        ),
        "paper": Case(
            assets(3),
            bermudan(js.MaxCall(100)),
            pseudo(js.LogNormal(4.6, 0.25), js.Hermite(degree=4)),
            [100] * 3,
        ),
        "largest": Case(
            assets(5),
            bermudan(js.MaxCall(100)),
            js.choose_method(assets(5), bermudan(js.MaxCall(100)), paths=2**16),
            [100] * 5,
        ),
        "smallest": Case(assets(3), bermudan(js.MinPut(100)), None, [100] * 3),
        "contest": Case(assets(4, unlike=True), bermudan(js.MaxCall(100)), None, [100] * 4),
        "composition": Case(
            assets(3, unlike=True), bermudan(js.BasketPut(100, [0.5, 0.3, 0.2])), None, [95] * 3
        ),
        "probed_few": Case(
            assets(3, unlike=True), bermudan(best_of), None, [100] * 3, (("payoff", best_of),)
        ),
        "probed_many": Case(assets(6), bermudan(spread), None, [100] * 6, (("payoff", spread),)),
        "geometric": Case(assets(3), bermudan(js.GeometricPut(100)), None, [95] * 3),
        "knock_out": Case(
            assets(2),
            bermudan(js.KnockOut(js.SpreadCall(0), upper=140, lower=60)),
            least_squares(js.Hermite(degree=3, payoff=True), sampler=js.Antithetic()),
            [100, 95],
        ),
        "average": Case(
            assets(2),
            bermudan(js.RunningAverage(js.BasketCall(100))),
            least_squares(features=js.Underlying(js.GeometricCall(100), log=True)),
            [105, 105, 105],
        ),
        "accumulator": Case(
            one, bermudan(lookback), least_squares(), [100, 115], (("payoff", lookback),)
        ),
        "own_basis": Case(
            one,
            bermudan(js.Put(105)),
            least_squares(js.FunctionBasis(powers, payoff=True), features=roots),
            [95],
            (("features", roots), ("basis", powers)),
        ),
        "european": Case(one, js.Bermudan(js.Put(105), [1.0]), least_squares(), [95]),
    }


def states_of(case):
    """States around the typical one, from cosines: a later NumPy may draw other random numbers."""
    size = len(case.typical_state)
    return case.typical_state * (1 + 0.25 * np.cos(np.arange(12 * size) ** 2).reshape(12, size))


def answers(case, policy):
    """Continuation values and decisions on every date."""
    states = states_of(case)
    return {
        query: [
            np.asarray(getattr(policy, query)(date, states, rights=rights)).tolist()
            for date in range(len(policy.dates))
            for rights in case.rights
        ]
        for query in ("continuation_value", "should_exercise")
    }


def write(folder):
    for name, case in cases().items():
        method = case.method or js.choose_method(case.model, case.contract)
        method = dataclasses.replace(method, paths=PATHS)
        policy = js.fit(case.model, case.contract, method=method, key=jax.random.key(0))
        js.save(policy, folder / f"{name}.npz")
        (folder / f"{name}.json").write_text(json.dumps(answers(case, policy)) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
