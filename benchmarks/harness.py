"""Timing and tables shared by the benchmarks. With `--quick`, each runs at a tiny size."""

import argparse
import contextlib
import multiprocessing
import os
import platform
import re
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
from tqdm import tqdm

import jaxstop as js

QUICK = "--quick" in sys.argv


class Timing(NamedTuple):
    result: object
    cold: float
    warm: float


def key(seed=0):
    """A function, since making a key starts JAX before a benchmark can configure it."""
    return jax.random.key(seed)


def hardware():
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, TypeError):
        fields = r"cpu family\s*: (\d+).*?model name\s*: (.*?)\n"
        found = re.search(fields, Path("/proc/cpuinfo").read_text(), re.DOTALL)
        name = f"{found[2]} (processor family {found[1]})"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = "" if jax.default_backend() == "cpu" else f"a {jax.devices()[0].device_kind} and "
    software = f"JAX {jax.__version__} and Python {platform.python_version()}"
    return f"{device}{cores} core{'s' * (cores > 1)} of an {name}, with {software}"


def parser_for(description):
    parser = argparse.ArgumentParser(
        description=description,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--quick", action="store_true", help="a tiny size, to check that it runs")
    return parser


def start(description, parser=None):
    """Gives the options of the command line."""
    options = (parser or parser_for(description)).parse_args()
    print(description.splitlines()[0], f"On {hardware()}.", sep="\n", flush=True)
    return options


def once(function, pause=0.25):
    # BLAS and XLA both keep idle threads spinning, which would slow whatever is timed next.
    time.sleep(0 if QUICK else pause)
    begin = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - begin


def race(functions, repeats):
    """First calls apart, then medians of calls taken in turn, so that all meet the same load."""
    first = {name: once(function) for name, function in progress(functions.items())}
    rounds = [{name: once(f)[1] for name, f in functions.items()} for _ in progress(range(repeats))]
    return {
        name: Timing(*first[name], statistics.median(seconds[name] for seconds in rounds))
        for name in functions
    }


def peak_gigabytes():
    """Of this process so far. Linux counts kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def progress(items):
    return tqdm(items, leave=False, disable=None)


def markdown(rows):
    """Dictionaries with the same keys, as a table."""
    lines = [list(rows[0]), ["---"] * len(rows[0])]
    lines += [
        [f"{x:.3g}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def table(rows):
    print("", markdown(rows), sep="\n", flush=True)


def shown(estimate):
    return str(js.Estimate(estimate.value, estimate.stderr))
