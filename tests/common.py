"""Shared problems. Tests reuse their shapes, since compiling is most of a test's time."""

import contextlib
import functools

import jax
import numpy as np
import pytest

import jaxstop as js
from reference import grids

KEY = jax.random.key(0)
DATES = [0.25, 0.5, 0.75, 1.0]
MARKET = {"spot": 36.0, "rate": 0.06, "volatility": 0.2}
MODEL = js.BlackScholes(**MARKET)
PUT = js.Bermudan(js.Put(40.0), DATES)
PLAIN = js.LongstaffSchwartz(js.LeastSquares(), js.Hermite(degree=4), paths=2**14)

unoptimised = pytest.mark.unoptimised
every_jax = pytest.mark.every_jax
internal = pytest.mark.usefixtures("inside_the_package")


_separate_programs = jax.make_user_context()
traced_anew = jax.make_user_context()


@contextlib.contextmanager
def unoptimising():
    """For the lattice and few paths: it compiles twice as soon, and runs seven times as slowly."""
    with pytest.MonkeyPatch.context() as patch, _separate_programs(True):
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")
        jax.config.update("jax_disable_most_optimizations", True)
        try:
            yield
        finally:
            jax.config.update("jax_disable_most_optimizations", False)


@functools.cache
def put_policy():
    return js.fit(MODEL, PUT, key=KEY)


@contextlib.contextmanager
def counting_compilations():
    """Gives a list that gains an entry for every program that is compiled."""
    programs = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            programs.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield programs
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def compiles_nothing():
    with counting_compilations() as programs:
        yield
    assert not programs


def grid_put(strike=40.0, dates=DATES, **changes):
    return grids.bermudan(lambda x: strike - x, dates, **MARKET | changes)


def assert_precise(estimate, truth, most_error=0.01, absolute=0.0):
    """Otherwise a noisier estimate would pass more easily. The share is of the largest truth."""
    allowed = absolute + most_error * np.abs(truth).max()
    assert np.all(np.asarray(estimate.stderr) <= allowed), (estimate, truth)


def assert_matches(estimate, truth, relative=0.0, errors=4, absolute=0.0, most_error=0.01):
    assert_precise(estimate, truth, most_error, absolute)
    allowed = absolute + errors * np.asarray(estimate.stderr) + relative * np.abs(truth)
    assert np.all(np.abs(np.asarray(estimate.value) - truth) <= allowed), (estimate, truth)


def assert_lower_bound(result, truth, loss, accuracy=1e-4, most_error=0.01):
    """At most `loss` and three errors under a truth of that accuracy, and not above it."""
    assert_precise(result, truth, most_error)
    value, noise = float(result.value), 3 * float(result.stderr)
    assert truth * (1 - loss) - noise <= value <= truth * (1 + accuracy) + noise, (result, truth)
