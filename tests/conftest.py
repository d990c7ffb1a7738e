"""Compiling is most of the tests' time, so it is shared, and optimised only as far as it pays."""

import contextlib
import gc
import os

import jaxtyping
import pytest

from scripts import quick_compiling

from .shapes import jaxtyped_where_needed

# Each parallel worker keeps to its own cores. XLA's idle threads spin, and would slow the others.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: workers] or cores)

# Traces leave millions of live objects, which Python would search for garbage again and again.
gc.set_threshold(100_000, 50, 50)

# Through the environment, so that it holds for processes that tests start.
os.environ.update(quick_compiling.settings())

jaxtyping.jaxtyped = jaxtyped_where_needed


def pytest_sessionfinish():
    """pytest would search all those objects for garbage several times more before it exits."""
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    return report


@pytest.fixture(autouse=True)
def optimisation(request):
    from .common import unoptimising

    is_marked = request.node.get_closest_marker("unoptimised")
    with unoptimising() if is_marked else contextlib.nullcontext():
        yield


@pytest.fixture
def inside_the_package():
    """Its entry points set the usual promotion rules, so a test that goes round them must too."""
    import jax

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
