"""Compiling is most of the tests' time, so it is shared, and optimised only as far as it pays."""

import gc
import os
import tempfile
from importlib import metadata

import pytest

# Each parallel worker keeps to its own cores. XLA's idle threads spin, and would slow the others.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: workers] or cores)

# Traces leave millions of live objects, which Python would search for garbage again and again.
gc.set_threshold(100_000, 50, 50)


def quick_flags():
    """An unknown flag aborts XLA, and later versions have dropped the older code generator."""
    flags = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
    if metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return " ".join(flags)


def pytest_configure(config):
    """Through the environment, so that it holds for workers and for processes that tests start."""
    if not worker:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        os.environ.setdefault("XLA_FLAGS", quick_flags())


@pytest.fixture(scope="session")
def separate_programs():
    import jax

    return jax.make_user_context()


@pytest.fixture
def unoptimised(separate_programs, monkeypatch):
    """For tests on few paths: it compiles four times as soon, and runs seven times as slowly."""
    import jax

    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")
    jax.config.update("jax_disable_most_optimizations", True)
    with separate_programs(True):
        yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def inside_the_package():
    """Its entry points set the usual promotion rules, so a test that goes round them must too."""
    import jax

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
