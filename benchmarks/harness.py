"""Timing, tables and figures shared by the benchmarks."""

import argparse
import os
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxstop as js

OUTPUT = Path(__file__).with_name("output")


class Timing(NamedTuple):
    result: object
    cold: float
    warm: float


def key(seed=0):
    """A function, since making a key starts JAX before `start` can configure it."""
    return jax.random.key(seed)


def start(description, cpu_devices=1):
    """Parse the arguments and name the device. True in quick mode."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    quick = parser.parse_args().quick
    if jax.config.jax_num_cpu_devices < cpu_devices:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    print(description.splitlines()[0])
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, with {cores} CPU core(s)")
    return quick


def all_devices():
    return jax.make_mesh((jax.device_count(),), ("paths",))


def once(function, pause=0.25):
    # BLAS and XLA both keep idle threads spinning, which would slow whatever is timed next.
    time.sleep(0 if "--quick" in sys.argv else pause)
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


def progress(items):
    return tqdm(items, leave=False, disable=None)


def table(rows):
    """Print dictionaries as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0])]
    lines += [
        [f"{x:.3g}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows
    ]
    print("", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def figure(columns=1):
    return Figure((5.5 * columns, 4), layout="constrained").subplots(1, columns)


def save(ax, name):
    OUTPUT.mkdir(exist_ok=True)
    ax.figure.savefig(OUTPUT / f"{name}.png", dpi=120)
    print(f"\nfigure: benchmarks/output/{name}.png")


def shown(estimate):
    return str(js.Estimate(estimate.value, estimate.stderr))
