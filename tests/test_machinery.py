"""The tuning for XLA does what it is there for. `benchmarks/machinery.py` measures its gain."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from benchmarks.census import census
from jaxstop.backend import device
from jaxstop.backend.compilation import compiled
from jaxstop.backend.executables import compiling_ahead
from jaxstop.backend.fusion import in_memory, unfused

from .common import KEY, MODEL, PUT, every_jax, traced_anew

pytestmark = every_jax


def test_a_first_call_is_a_dry_run_on_zeros_and_then_a_real_one(monkeypatch):
    are_all_traced, compile_it = threading.Event(), jax.stages.Lowered.compile
    double, add_one, seen = compiled(lambda x: 2 * x), compiled(lambda x: x + 1), []
    double(jnp.ones(2))  # Whatever is compiled once in a process is done now.

    def compile_late(*arguments):
        assert are_all_traced.wait(timeout=60)
        return compile_it(*arguments)

    @compiling_ahead
    def verb(x):
        seen.append(float(result := add_one(double(x))))
        are_all_traced.set()
        return result

    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_late)
    assert verb(np.float32(3)) == 7 and seen == [0, 7]
    assert verb(np.float32(4)) == 9 and seen == [0, 7, 9]


@pytest.mark.parametrize("barred", [lambda x: in_memory(jnp.sin(x)), lambda x: unfused(jnp.sin, x)])
def test_a_barrier_keeps_two_kernels_apart(barred):
    def kernels(sine):
        program = jax.jit(lambda x: jnp.exp(sine(x))).lower(jnp.ones(1024)).compile()
        return census(program.as_text()).kernels

    assert (kernels(jnp.sin), kernels(barred)) == (1, 2)


@pytest.mark.slow
def test_the_older_code_generator_changes_only_rounding(monkeypatch):
    regression = js.PseudoRegression(js.LogNormal(3.6, 0.2))
    method = js.LongstaffSchwartz(regression, js.Hermite(degree=4), paths=2**14)

    def value():
        return float(js.price(MODEL, PUT, method=method, paths=2**14, key=KEY))

    usual = value()
    monkeypatch.setattr(device, "_knows_classic_options", lambda: False)
    with traced_anew(True):
        assert value() == pytest.approx(usual, rel=1e-4)
