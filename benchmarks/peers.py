"""Error against time for jaxstop, QuantLib and StOpt, in one run. Needs the `peers` extra."""

import statistics
import time
from functools import partial

import jax
import numpy as np

import jaxstop as js
from reference import cases

from . import peer_pricers as peers
from . import peer_storage
from .harness import figure, key, once, progress, save, start, table

quick = start(__doc__)
shrink = 2**6 if quick else 1
max_call, put = cases.named("max-call, 5 like assets, spot 100"), cases.named("put, 50 dates")
store = cases.named("storage, QuantLib's test")


def ours(problem, fitting_paths, paths):
    method = js.choose_method(*problem, paths=fitting_paths)
    result = js.price(*problem, method=method, paths=paths, key=key())
    return result.value, result.stderr


def by_quadrature(problem):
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
    if not quick:
        calls["jaxstop, defaults"] = partial(jaxstop, None, None)
    if terms.assets == 1:
        calls["jaxstop, lattice"] = partial(by_quadrature, cases.problem(case))
        calls["QuantLib grid, 400 points"] = partial(peers.quantlib_finite_differences, terms, 400)
    return calls


def storage_entries():
    problem = cases.problem(store)
    return {
        "jaxstop, defaults": partial(ours, problem, None, None),
        "jaxstop, lattice": partial(by_quadrature, problem),
        "QuantLib grid, 100 points": partial(peer_storage.quantlib_finite_differences, 100),
    }


def timed(call, is_first):
    cpu = time.process_time()
    result, seconds = once(call, pause=0.25 * is_first)
    return *map(float, result), seconds, (time.process_time() - cpu) / seconds


def measure(calls):
    """Medians over rounds in which all take turns, so that all meet the same load."""
    cold, samples = {}, {label: [] for label in calls}
    for label in filter(lambda label: label.startswith("jaxstop"), calls):
        jax.clear_caches()
        cold[label] = once(calls[label])[1]
    for _ in progress(range(1 if quick else 3)):
        for label, call in calls.items():
            samples[label] += [timed(call, turn == 0) for turn in range(5 if label in cold else 1)]
    for label, runs in samples.items():
        value, stderr, warm, busy = map(statistics.median, zip(*runs, strict=True))
        yield label, value, stderr, cold.get(label, warm), warm, busy


problems = {
    "max-call": (entries(max_call, peers.MAX_CALL), (max_call["lower"] + max_call["upper"]) / 2),
    "put": (entries(put, peers.PUT), put["value"]),
}
if not quick:
    problems["storage"] = storage_entries(), store["value"]
rows = []
for ax, (name, (calls, truth)) in zip(figure(len(problems)), problems.items(), strict=True):
    for number, figures in enumerate(measure(calls)):
        label, value, stderr, cold, warm, busy = figures
        first = warm if number == 0 else rows[-number]["warm, s"]
        error, color = float(np.hypot(value - truth, stderr)), f"C{number}"
        rows.append(
            {
                "case": name,
                "library": label,
                "price": f"{value:.4f} ± {stderr:.4f}",
                "total error": error,
                "cold, s": cold,
                "warm, s": warm,
                "times the first row": warm / first,
                "busy threads": round(busy, 1),
            }
        )
        ax.loglog([warm, cold], [error] * 2, "o:", color=color, fillstyle="none")
        ax.loglog(warm, error, "o", color=color, label=label)
    ax.set(title=name, xlabel="seconds: warm filled, cold hollow", ylabel="bias and noise together")
    ax.legend(fontsize="small")
table(rows)
save(ax, "peers")
