"""Two commits side by side: the wait for the first call, warm time, and kernels."""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from .harness import progress, table

ROOT = Path(__file__).parent.parent
CASES = [
    "price, 4-date put",
    "price, 50-date put",
    "price, 53 dates after 50",
    "price, 5-asset max-call",
    "bounds, 4-date put",
    "greeks, 4-date put",
    "lattice price, American put",
    "lattice greeks, American put",
]


def check_out(commit, folder):
    """The folder that holds a commit's package; None stands for the working tree."""
    if commit is None:
        return ROOT
    archive = subprocess.check_output(["git", "archive", commit, "jaxstop"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def measure(tree, what, case):
    command = [sys.executable, ROOT / "benchmarks" / "first_call.py", what, case]
    settings = {"PYTHONPATH": str(tree), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def time_row(trees, case, rounds):
    """The commits take turns, so that both meet the same load."""
    runs = [[measure(tree, "times", case) for tree in trees] for _ in range(rounds)]
    row = {"case": case}
    for figure in ("wait", "warm"):
        old, new = (statistics.median(run[side][figure] for run in runs) for side in (0, 1))
        row |= {f"{figure}, old": old, f"{figure}, new": new, f"{figure}, new / old": new / old}
    return row


def kernel_row(trees, case):
    row = {"case": case}
    for label, what, figure in (
        ("kernels", "kernels", "kernels"),
        ("accelerator launches", "accelerator_kernels", "launches"),
    ):
        for side, tree in zip(("old", "new"), trees, strict=True):
            row[f"{label}, {side}"] = measure(tree, what, case)[figure]
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", nargs="?", default="HEAD", help="a commit; by default HEAD")
    parser.add_argument("new", nargs="?", help="a commit; by default the working tree")
    parser.add_argument("--rounds", type=int, default=3, help="fresh processes for each median")
    parser.add_argument("--quick", action="store_true", help="one case, to check that it runs")
    options = parser.parse_args()
    cases, rounds = (CASES[:1], 1) if options.quick else (CASES, options.rounds)
    print(__doc__, "Times are in seconds.")
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        trees = check_out(options.old, old), check_out(options.new, new)
        table([time_row(trees, case, rounds) for case in progress(cases)])
        counted = [case for case in cases if "after" not in case and "lattice" not in case]
        table([kernel_row(trees, case) for case in progress(counted)])


if __name__ == "__main__":
    main()
