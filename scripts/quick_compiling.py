"""Settings that make the checks compile sooner, and share what they compile.

`python -m scripts.quick_compiling COMMAND...` runs a command under them.
"""

import os
import sys
from importlib import metadata
from pathlib import Path

CACHE = Path(__file__).parent.parent / "build" / "compiled"


def settings():
    """As environment variables. Any that is already set is left alone."""
    flags = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
    # An unknown flag aborts XLA, and later versions have dropped the older code generator.
    if metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    wanted = {
        "XLA_FLAGS": " ".join(flags),
        "JAX_COMPILATION_CACHE_DIR": str(CACHE),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    }
    return {name: os.environ.get(name, value) for name, value in wanted.items()}


if __name__ == "__main__":
    os.execvpe(sys.argv[1], sys.argv[1:], os.environ | settings())
