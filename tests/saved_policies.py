"""Small policies that together hold every class that a policy file can.

`python -m tests.saved_policies VERSION FOLDER` saves those of a format with their answers. The
files in `fixtures/version1` were made so with release 539bb4c, those in `fixtures/version2` with
a844098, and those in `fixtures/version3` with the first release of that format. They must never be
made again.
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
    method: object  # None stands for the default, and "none" for no fit
    typical_state: list
    supplied: tuple = ()  # what `load` needs again
    rights: tuple = (None,)
    levels: tuple = (None,)
    tracks: tuple = (None,)
    aged_from: object = None  # the contract whose policy serves this one


def spread(t, x):
    return x[0] - x[1:].mean()


def best_of(t, x):
    return x.max() - 100


def shortfall(t, x):
    return 100 - x[0]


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


class Plant(js.CustomContract):
    dates: jax.Array

    modes = 2

    def actions(self, date, mode, x):
        return [js.Action(mode * (x[0] - 100)), js.Action(-3 * (1 - mode), 1 - mode)]


class Reverting(js.Model):
    """The second number is the level that the price reverts to."""

    spot: float = 100.0
    rate: float = 0.03

    def initial_state(self):
        return jnp.array([self.spot, 100.0])

    def step(self, start, end, state, normals):
        pull = jnp.array([state[1] - state[0], 0]) * -jnp.expm1(start - end)
        return state + pull + 15 * jnp.sqrt(end - start) * normals

    def suggested_features(self, time, state):
        return jnp.array([state[0], state[1] - state[0]])


class OwnBonds(js.HullWhite):
    pass


def added_in_version_2():
    def small(model, contract, **options):
        return js.choose_method(model, contract, paths=PATHS, **options)

    def network(model, contract):
        method = small(model, contract, regression="network")
        tiny = dataclasses.replace(method.regression, width=4, steps=50)
        return dataclasses.replace(method, regression=tiny)

    one, lattice = js.BlackScholes(100.0, 0.06, 0.25), js.Quadrature(points=64)
    unlike = js.BlackScholes([100.0] * 4, 0.05, [0.1, 0.2, 0.3, 0.4], 0.08, 0.2)
    wide = js.BlackScholes(100.0, 0.03, 1.2, 0.1)
    heston = js.Heston(100, 0.04, 0.04, 0.5, 0.04, 1.0, -0.7, steps_per_year=4)
    gas = js.ClewlowStrickland(js.Curve(DATES, [90, 100, 115]), 0.03, 0.4, 1.0)
    market = js.LiborMarket(np.arange(7) / 2, 0.04, 0.2, 0.6 + 0.4 * np.eye(6))
    swaption = js.BermudanSwaption(0.04, DATES, 3.0, notional=100, periods=np.arange(1, 7) / 2)
    own_bonds, two_factors = OwnBonds(0.04, 0.1, 0.01), js.HullWhite(0.04, [0.05, 0.7], 0.01, -0.7)
    best, put = js.Bermudan(best_of, DATES), js.Bermudan(js.Put(105), DATES)
    store = js.Storage(DATES, 10, 3.7, 5.9, initial=4, injection_cost=0.5)
    supply = js.VolumeSwing(100, DATES, daily_max=3.3, daily_min=1, total_min=4.5, total_max=7.1)
    obliged = js.Swing(shortfall, DATES, rights=2, min_rights=2)
    stopping = js.Stopping(js.Put(105), DATES, running=-0.5)
    own_stopping = js.Stopping(shortfall, DATES, running=0.5, minimize=True)
    note = js.CallableNote(DATES, 3, js.KnockOut(js.Call(0), lower=70), 100, first_call=1)
    floating, plant = js.CallableNote(DATES, js.Call(100), 100, [110, 105, 100]), Plant(DATES)
    barrier = js.Bermudan(js.KnockOut(js.Put(105), upper=115, continuous=True), DATES)
    suggested = ("features", Reverting().suggested_features)
    return {
        "lattice": Case(one, js.American(js.Put(105), 1.0, steps=10), lattice, [95]),
        "lattice_barrier": Case(one, barrier, lattice, [95]),
        "network": Case(unlike, best, network(unlike, best), [100] * 4, (("payoff", best_of),)),
        "suggested": Case(Reverting(), put, None, [95, 100], (suggested,)),
        "numeraire": Case(wide, js.Bermudan(js.Call(100), DATES), None, [150]),
        "tempered": Case(heston, put, None, [95, 0.04]),
        "market_model": Case(market, swaption, None, [0.045] * 6),
        "two_factors": Case(two_factors, swaption, None, [0.045, 0.005]),
        "own_bonds": Case(own_bonds, swaption, None, [0.045], (("model", own_bonds),)),
        "store": Case(gas, store, None, [100], levels=(4,)),
        "store_on_a_lattice": Case(gas, store, lattice, [100], levels=(4,)),
        "supply": Case(
            gas, supply, small(gas, supply, regression="pseudo"), [100], levels=(0, 2, 3.5)
        ),
        "obliged": Case(one, obliged, None, [100], (("payoff", shortfall),), rights=(1, 2)),
        "stopping": Case(one, stopping, None, [95]),
        "own_stopping": Case(one, own_stopping, None, [95], (("contract", own_stopping),)),
        "note": Case(one, note, None, [95, 1]),
        "floating_note": Case(one, floating, lattice, [100]),
        "plant": Case(one, plant, None, [100], (("contract", plant),), levels=(0, 1)),
    }


def sheets():
    """Between them they have every kind of clause and of track."""
    months = js.evenly_spaced(1.5, 18)
    callable_note = js.TermSheet(
        js.Track("hit", months, lambda s: s["hit"] | (s.prices[0] < 80), initial=False),
        js.Track("total", DATES, lambda s: s["total"] + s.prices[0] / 100, initial=0.0),
        js.Pay(DATES, lambda s: s["total"], paid=[0.6, 1.1, 1.6]),
        js.Right(DATES[:2], 100, by="issuer"),
        js.Pay(1.5, lambda s: jnp.where(s["hit"], jnp.minimum(s.prices[0], 100), 100)),
    )
    convertible = js.TermSheet(
        js.Right(js.Anytime(0, 1.5), lambda s: s.prices[0]),
        js.Pay(1.5, 104),
        js.OnDefault(40),
    )
    put = js.TermSheet(js.Right(DATES, js.Put(100)))
    knock_in = js.TermSheet(js.Trigger(months, lambda s: s.prices[0] < 90, then=put))
    exchange = js.TermSheet(js.Right(DATES, lambda s: s["SPX"] * s.bond(4, "USD") - 85 * s.bond(4)))
    return callable_note, convertible, knock_in, exchange


def added_in_version_3():
    one, lattice = js.BlackScholes(100.0, 0.06, 0.25), js.Quadrature(points=64)
    risky = js.Defaultable(js.BlackScholes(100.0, 0.05, 0.25, 0.06), intensity=0.03)
    pair = js.BlackScholes([100.0, 95.0], 0.05, 0.25, 0.08, 0.6)
    best = js.Bermudan(js.MaxCall(100), DATES)
    correlated = js.PseudoRegression(js.LogNormal.covering(pair, best))
    currencies = js.Hybrid(
        {
            "EUR": js.HullWhite(0.02, 0.03, 0.008),
            "USD": js.HullWhite(0.04, 0.05, 0.012),
            "USDEUR": js.BlackScholes(0.9, rate="EUR", volatility=0.11, dividend_yield="USD"),
            "SPX": js.BlackScholes(100, rate="USD", volatility=0.22),
        },
        correlation={("USDEUR", "SPX"): -0.4},
    )
    two_curves = js.HullWhite(0.04, 0.1, 0.01, projection=0.043)
    swaption = js.BermudanSwaption(0.04, DATES, 3.0, notional=100)
    wide = js.HullWhite(0.035, 0, 0.018)
    long = js.BermudanSwaption(0.04, [1, 12, 23], 45, payer=False, periods=[1, 12, 23, 34, 45])
    asian = js.Bermudan(js.RunningAverage(js.Put(100)), DATES)
    gas = js.ClewlowStrickland(js.Curve(DATES, [90, 100, 115]), 0.03, 0.4, 1.0)
    store = js.Storage(DATES, 10, 3.7, 5.9, initial=4, minimum=1)
    large = js.Storage(DATES, 30, 20, 17, initial=4, injection_cost=0.5)
    smooth = js.FunctionPayoff(shortfall, smooth=True)
    note, convertible, knock_in, exchange = sheets()
    plain = js.TermSheet(js.Pay(DATES, js.Put(105)))

    def own(sheet):
        return (("contract", sheet),)

    return {
        "sheet": Case(one, note, None, [95], own(note), tracks=(None, {"hit": True, "total": 2})),
        "convertible": Case(risky, convertible, lattice, [110], own(convertible)),
        "knock_in": Case(one, knock_in, None, [85], own(knock_in)),
        "hybrid": Case(currencies, exchange, None, [0.02, 0.04, 100], own(exchange)),
        "foreign_swaption": Case(currencies, js.on("USD", swaption), lattice, [0.045]),
        "two_curves": Case(two_curves, swaption, None, [0.04]),
        "correlated": Case(
            pair, best, js.TsitsiklisVanRoy(correlated, js.Hermite(degree=4)), [100, 95]
        ),
        "smooth": Case(one, js.Bermudan(smooth, DATES), None, [95], (("payoff", shortfall),)),
        "large_store": Case(gas, large, None, [100], levels=(4,)),
        "without_regression": Case(one, plain, "none", [95], own(plain)),
        "aged_average": Case(
            one, js.seasoned(asian, 0.6, ([0.5], [97.0])), None, [95, 97], aged_from=asian
        ),
        "aged_receiver": Case(wide, js.seasoned(long, 2), None, [0.035], aged_from=long),
        "aged_store": Case(gas, js.seasoned(store, 0.6), None, [100], levels=(4,), aged_from=store),
    }


def cases_of(version):
    additions = cases, added_in_version_2, added_in_version_3
    return {name: case for added in additions[:version] for name, case in added().items()}


def states_of(case):
    """States around the typical one, from cosines: a later NumPy may draw other random numbers."""
    size = len(case.typical_state)
    return case.typical_state * (1 + 0.25 * np.cos(np.arange(12 * size) ** 2).reshape(12, size))


def answers(case, policy, queries=("continuation_value", "should_exercise", "action")):
    """Continuation values and decisions on every date."""
    if case.method == "none":
        return {query: [] for query in queries}
    states, count = states_of(case), len(policy.dates)
    # A supply contract's total differs from date to date, so it has a level for each.
    levels = [[x] for x in case.levels] if len(case.levels) == count else [case.levels] * count
    return {
        query: [
            np.asarray(
                getattr(policy, query)(date, states, rights=rights, level=level, tracks=tracks)
            ).tolist()
            for date in range(count)
            for rights in case.rights
            for level in levels[date]
            for tracks in case.tracks
        ]
        for query in queries
    }


def fitted(case):
    key, contract = jax.random.key(0), case.aged_from or case.contract
    if case.method == "none":
        return js.price(case.model, contract, key=key).policy
    method = case.method or js.choose_method(case.model, contract, paths=PATHS)
    if not isinstance(method, js.Quadrature):
        method = dataclasses.replace(method, paths=PATHS)
    policy = js.fit(case.model, contract, method=method, key=key)
    if case.aged_from is None:
        return policy
    return js.price(case.model, case.contract, policy=policy, key=key, paths=PATHS).policy


def write(version, folder):
    for name, case in cases_of(version).items():
        policy = fitted(case)
        js.save(policy, folder / f"{name}.npz")
        (folder / f"{name}.json").write_text(json.dumps(answers(case, policy)) + "\n")


if __name__ == "__main__":
    write(int(sys.argv[1]), Path(sys.argv[2]))
