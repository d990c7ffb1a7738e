"""Error against time for jaxstop, QuantLib and StOpt, in one run. Needs the `peers` extra."""

import time
from functools import partial

import jax
import numpy as np

import jaxstop as js
from reference import cases

from . import peer_pricers as peers
from .harness import figure, key, once, progress, race, save, start, table

quick = start(__doc__)
shrink = 2**6 if quick else 1
max_call, put = cases.named("max-call, 5 like assets, spot 100"), cases.named("put, 50 dates")
PROBLEMS = {
    "max-call": (max_call, peers.MAX_CALL, (max_call["lower"] + max_call["upper"]) / 2),
    "put": (put, peers.PUT, put["value"]),
}


def ours(problem, fitting_paths, paths):
    method = js.choose_method(*problem, paths=fitting_paths)
    result = js.price(*problem, method=method, paths=paths, key=key())
    return result.value, result.stderr


def measure(function, compiles):
    """The peers compile nothing, and take long enough that one call times them."""
    jax.clear_caches()
    cpu = time.process_time()
    result, cold = once(function)
    warm, elapsed = cold, cold
    if compiles:
        warm, cpu = race({"": function}, 9)[""].warm, time.process_time()
        _, elapsed = once(function)
    return *map(float, result), cold, warm, (time.process_time() - cpu) / elapsed


rows = []
for ax, (name, (case, terms, truth)) in zip(figure(2), PROBLEMS.items(), strict=True):
    jaxstop = partial(ours, cases.problem(case))
    entries = [
        ("jaxstop", jaxstop, (2**15 // shrink, 2**16 // shrink)),
        *([] if quick else [("jaxstop", jaxstop, (None, None))]),
        (
            "QuantLib",
            partial(peers.quantlib_monte_carlo, terms),
            (2**16 // shrink, 2**19 // shrink),
        ),
        ("StOpt", partial(peers.stopt, terms), (2**17 // shrink, 2**19 // shrink)),
    ]
    if terms.assets == 1:
        entries.append(("QuantLib grid", partial(peers.quantlib_finite_differences, terms), (400,)))
    for number, (library, function, sizes) in enumerate(progress(entries)):
        value, stderr, cold, warm, busy = measure(partial(function, *sizes), library == "jaxstop")
        fastest = warm if number == 0 else rows[-number]["warm, s"]
        error = float(np.hypot(value - truth, stderr))
        rows.append(
            {
                "case": name,
                "library": library,
                "sizes": ", ".join(str(size or "default") for size in sizes),
                "price": f"{value:.4f} ± {stderr:.4f}",
                "total error": error,
                "cold, s": cold,
                "warm, s": warm,
                "times the first row": round(warm / fastest, 1),
                "busy threads": round(busy, 1),
            }
        )
        (line,) = ax.loglog([warm, cold], [error] * 2, ":", color=f"C{number}")
        ax.loglog(cold, error, "o", color=line.get_color(), fillstyle="none")
        ax.loglog(
            warm, error, "o", color=line.get_color(), label=f"{library} ({rows[-1]['sizes']})"
        )
    ax.set(title=name, xlabel="seconds: warm filled, cold hollow", ylabel="bias and noise together")
    ax.legend(fontsize="small")
table(rows)
save(ax, "peers")
