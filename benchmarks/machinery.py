"""What each piece of tuning for XLA gains: the time without it, over the time with it.

Run this on a new version of JAX, and delete whatever gains less than a tenth.
"""

import contextlib
import importlib
import statistics
from functools import partial
from unittest import mock

import jax

import jaxstop as js
from jaxstop.support.arrays import pick
from reference import cases

from .harness import QUICK, in_fresh_process, key, once, progress, race, start, table

# What stands in for each piece of a first call.
FIRST_CALL_PIECES = {
    "the dry run": ("executables._attempt", mock.Mock(get=lambda: None)),
    "the older code generator": ("device._knows_classic_options", lambda: False),
}
# What each barrier to fusion computes, without the barrier.
WITHOUT_BARRIER = {
    "unfused": lambda function, *arguments: function(*arguments),
    "in_memory": lambda tree: tree,
    "derivative_in_memory": lambda tree: tree,
    "fetch": pick,
}
# It is part of the key of every trace, so each variant is traced and compiled anew.
variant = jax.make_user_context()


def put(dates=50):
    return js.Bermudan(js.Put(40.0), js.evenly_spaced(1.0, dates))


def stock():
    return js.BlackScholes(36.0, 0.06, 0.2)


def first_call(piece):
    with contextlib.ExitStack() as stack:
        if piece is not None:
            name, stand_in = FIRST_CALL_PIECES[piece]
            stack.enter_context(mock.patch(f"jaxstop.backend.{name}", stand_in))
        problem = (stock(), put(1)) if QUICK else cases.max_call(5)
        return once(partial(js.price, *problem, key=key()))[1]


def first_calls():
    pieces = [None, *FIRST_CALL_PIECES][: 2 if QUICK else None]
    rounds = [[in_fresh_process(first_call, x) for x in pieces] for _ in range(1 if QUICK else 5)]
    usual, *others = map(statistics.median, zip(*rounds, strict=True))
    return [
        {"piece": piece, "cold time without it": seconds / usual}
        for piece, seconds in zip(pieces[1:], others, strict=True)
    ]


def sampled(model, contract, fitting_paths=2**15, paths=2**17):
    method = js.choose_method(model, contract, paths=fitting_paths)
    return partial(js.price, model, contract, method=method, paths=paths, key=key())


def valued(model, contract):
    """Without the fit."""
    method = js.choose_method(model, contract, paths=2**14)
    policy = js.fit(model, contract, method=method, key=key())
    return lambda model=model: (
        js.price(model, contract, policy=policy, paths=2**17, key=key()).value
    )


def workloads():
    """Each one's name, its call, and the modules whose barriers it passes through."""
    regression = "regression.solvers.linear_fit"
    modules = (
        "core.process core.schedule samplers.sobol samplers.draws methods.decision_rule "
        f"monte_carlo.valuation {regression}"
    )
    yield "put", sampled(stock(), put()), modules
    assets, max_call = cases.max_call(5)
    modules = f"core.trajectory monte_carlo.valuation {regression}"
    yield "max-call", sampled(assets, max_call, 2**16, 2**18), modules
    modules = "core.process regression.solvers.linear_fit"
    yield "gradient", partial(jax.grad(valued(assets, max_call)), assets), modules
    paper = cases.paper_method(cases.group("paper")[10], "pseudo")
    fit = partial(js.fit, assets, max_call, method=paper, key=key())
    yield "the paper's fit", fit, "samplers.independent core.trajectory"
    modules = "regression.features.wide_states"
    yield "network", valued(*cases.problem(cases.group("learning")[0])), modules

    chain = [js.American(js.Put(30 + step / 6), 1.0) for step in range(128)]
    modules = "lattice.lattice lattice.convolution lattice.kinks lattice.decisions lattice.sweeps"
    yield "Americans", partial(js.price, stock(), chain), f"{modules} contracts.richardson"
    barrier = js.Bermudan(js.KnockOut(js.Put(40.0), lower=25.0, continuous=True), put().dates)
    yield "barrier", partial(js.price, stock(), barrier), "lattice.steps lattice.lattice"

    gas = js.MeanReverting(16.0, 0.03, 0.9, 6.0, 18.0)
    weekly, monthly = js.Storage(put().dates, 20, 2, 3), js.Storage(put(12).dates, 6151, 1370, 2113)
    modules = "contracts.inventory.trades regression.bases.spline"
    yield "weekly store", sampled(gas, weekly, 2**14, 2**14), modules
    yield "monthly store", sampled(gas, monthly, 2**14, 2**14), "contracts.inventory.search"
    yield "American", sampled(stock(), chain[60], 2**14, 2**16), "contracts.richardson"

    yield "market model", sampled(*cases.wide_swaption(20), 2**14, 2**15), "models.libor_market"
    heston = js.Heston(36.0, 0.06, 0.04, 1.5, 0.04, 0.5, -0.6)
    yield "Heston", sampled(heston, put(12)), "core.simulation"


def without_barriers(name, call):
    module = importlib.import_module(f"jaxstop.{name}")
    stand_ins = {x: plain for x, plain in WITHOUT_BARRIER.items() if hasattr(module, x)}
    with variant(name), mock.patch.multiple(module, **stand_ins):
        return call()


def barriers(workload, call, modules):
    names = modules.split()
    calls = {name: partial(without_barriers, name, call) for name in names}
    timings = race({"usual": call} | calls, 1 if QUICK else 5)
    jax.clear_caches()
    return [
        {"workload": workload, "barriers of": name}
        | {"warm time without them": timings[name].warm / timings["usual"].warm}
        for name in names
    ]


def main():
    start(__doc__)
    table(first_calls())
    if QUICK:
        table(barriers("put", partial(js.price, stock(), put(1)), "lattice.kinks"))
    else:
        table([row for workload in progress(workloads()) for row in barriers(*workload)])


if __name__ == "__main__":
    main()
