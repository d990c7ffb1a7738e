"""Error against time for jaxstop, QuantLib and StOpt, in one run. Needs the `peers` extra."""

import statistics
from functools import cache, partial

import jax
import numpy as np

import jaxstop as js
from reference import cases

from . import peer_pricers as peers
from . import peer_storage
from .harness import QUICK, key, once, progress, start, table

shrink = 2**6 if QUICK else 1
max_call, put = cases.named("max-call, 5 like assets, spot 100"), cases.named("put, 50 dates")
store = cases.named("storage, QuantLib's test")


def ours(problem, fitting_paths, paths):
    method = js.choose_method(*problem, paths=fitting_paths)
    result = js.price(*problem, method=method, paths=paths, key=key())
    return result.value, result.stderr


def on_the_lattice(problem):
    result = js.price(*problem)
    return result.value, result.stderr


def entries(case, terms):
    """Each library's label and call."""
    jaxstop = partial(ours, cases.problem(case))
    sized = [
        ("jaxstop", jaxstop, (2**15, 2**16)),
        ("QuantLib", partial(peers.quantlib_monte_carlo, terms), (2**16, 2**19)),
        ("StOpt", partial(peers.stopt, terms), (2**17, 2**19)),
    ]
    calls = {
        f"{name}, {fitting // shrink} + {valuing // shrink} paths": partial(
            function, fitting // shrink, valuing // shrink
        )
        for name, function, (fitting, valuing) in sized
    }
    if not QUICK:
        calls["jaxstop, defaults"] = partial(jaxstop, None, None)
    if terms.assets == 1:
        calls["jaxstop, lattice"] = partial(on_the_lattice, cases.problem(case))
        calls["QuantLib grid, 400 points"] = partial(peers.quantlib_finite_differences, terms, 400)
    return calls


def storage_entries():
    problem = cases.problem(store)
    return {
        "jaxstop, defaults": partial(ours, problem, None, None),
        "jaxstop, lattice": partial(on_the_lattice, problem),
        "QuantLib grid, 100 points": partial(peer_storage.quantlib_finite_differences, 100),
    }


def timed(call, is_first):
    result, seconds = once(call, pause=0.25 * is_first)
    return *map(float, result), seconds


def measure(calls):
    """Medians over rounds in which all take turns, so that all meet the same load."""
    cold, samples = {}, {label: [] for label in calls}
    for label in filter(lambda label: label.startswith("jaxstop"), calls):
        jax.clear_caches()
        cold[label] = once(calls[label])[1]
    for _ in progress(range(1 if QUICK else 3)):
        for label, call in calls.items():
            samples[label] += [timed(call, turn == 0) for turn in range(5 if label in cold else 1)]
    for label, runs in samples.items():
        value, stderr, warm = map(statistics.median, zip(*runs, strict=True))
        yield label, value, stderr, cold.get(label, warm), warm


@cache
def comparison():
    middle = (max_call["lower"] + max_call["upper"]) / 2
    problems = {
        "max-call": (entries(max_call, peers.MAX_CALL), middle),
        "put": (entries(put, peers.PUT), put["value"]),
    }
    if not QUICK:
        problems["storage"] = storage_entries(), store["value"]
    return [
        {
            "case": name,
            "library": label,
            "price": f"{value:.4f}" + (f" ± {stderr:.4f}" if stderr else ""),
            "total error": float(np.hypot(value - truth, stderr)),
            "cold, s": cold,
            "warm, s": warm,
        }
        for name, (calls, truth) in problems.items()
        for label, value, stderr, cold, warm in measure(calls)
    ]


def main():
    start(__doc__)
    table(comparison())


if __name__ == "__main__":
    main()
