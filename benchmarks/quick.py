"""Run every benchmark at a tiny size, to check that it runs. One process shares their programs.

`figures` comes last, and reuses the tables that the others have cached.
"""

import importlib
import os
import sys

import jax

NAMES = """paper_tables paper_timing paper_theory least_squares accuracy records error_bars
derivatives barrier sweep untidy sheets markets hybrids identities quadrature cash_flows learning
factors books netting_sets peers kernels ladder scaling compare waits machinery figures"""

if __name__ == "__main__":
    # One of them spreads paths over a mesh, and devices can only be made before JAX starts.
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    sys.argv[1:] = ["--quick"]
    for name in NAMES.split():
        importlib.import_module(f"benchmarks.{name}").main()
