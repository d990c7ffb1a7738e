import logging
import subprocess
import sys
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js

from .common import DATES, KEY, MODEL, PLAIN, PUT

PSEUDO = js.TsitsiklisVanRoy(
    js.PseudoRegression(js.LogNormal(3.6, 0.2)), js.Hermite(degree=4), paths=2**16
)


def put_value(spot=36.0, strike=40.0, maturity=1.0, **options):
    option = js.Bermudan(js.Put(strike), js.evenly_spaced(maturity, 4))
    return js.price(js.BlackScholes(spot, 0.06, 0.2), option, key=KEY, paths=2**16, **options).value


def test_one_fit_serves_a_vmap_over_spots():
    policy, spots = js.fit(MODEL, PUT, method=PSEUDO, key=KEY), jnp.array([32.0, 36.0, 44.0])
    batched = jax.vmap(lambda spot: put_value(spot, policy=policy))(spots)
    np.testing.assert_allclose(
        batched, [put_value(spot, policy=policy) for spot in spots], rtol=1e-4
    )


def test_vmap_over_whole_fits_equals_a_loop():
    inputs = jnp.array([[36.0, 40.0, 1.0], [38.0, 39.0, 0.5]])
    batched = jax.vmap(lambda row: put_value(*row, method=PSEUDO))(inputs)
    np.testing.assert_allclose(
        batched, [put_value(*row, method=PSEUDO) for row in inputs], rtol=1e-4
    )


def test_new_values_and_types_compile_nothing(caplog):
    first, strike = put_value(), jnp.array(39)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        values = [put_value(37, np.float64(41), 2), put_value(np.array(35.0), strike, 0.5)]
    assert not [r for r in caplog.records if "Compiling" in r.getMessage()]
    assert len({float(value) for value in [first, *values]}) == 3


def test_a_jitted_caller_is_traced_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def result(model, option):
        return js.price(model, option, method=PLAIN, key=KEY, paths=2**16)

    assert result(MODEL, PUT).value == pytest.approx(float(put_value(method=PLAIN)), rel=1e-5)
    assert result(js.BlackScholes(30, 0, 1), js.Bermudan(js.Put(20), [1, 2, 3, 7])).status.ok


def test_an_american_finds_its_dividends_under_jit():
    model = js.BlackScholes(36.0, 0.06, 0.2, cash_dividends=js.CashDividends([0.3, 2.0], [2, 2]))
    option = js.American(js.Call(30.0), 1.0, steps=2)

    def result(model, option):
        return js.price(model, option, method=PLAIN, key=KEY, paths=2**12)

    eager, traced = result(model, option), jax.jit(result)(model, option)
    np.testing.assert_allclose(traced.policy.dates, [0, 0.3, 0.3, 0.375, 1, 1, 1], rtol=2e-5)
    assert traced.value == pytest.approx(float(eager.value), rel=1e-4)


def test_float32_agrees_with_float64():
    single = put_value(method=PLAIN)
    with jax.enable_x64():
        double = put_value(method=PLAIN)
        default = js.price(MODEL, js.Bermudan(js.Put(40), DATES), key=KEY, paths=2**16).value
    assert (single.dtype, double.dtype, default.dtype) == (jnp.float32, jnp.float64, jnp.float64)
    assert float(single) == pytest.approx(float(double), rel=1e-4)
    assert float(default) == pytest.approx(float(put_value()), rel=1e-4)


def test_the_chunk_size_changes_only_rounding():
    assert put_value(method=PLAIN, chunk_size=256) == pytest.approx(
        float(put_value(method=PLAIN)), rel=1e-4
    )


def test_valuation_is_independent_of_a_fit_with_the_same_key():
    option = js.Bermudan(js.Put(40), [0.0, 1.0])
    method = js.LongstaffSchwartz(js.LeastSquares(), js.Hermite(degree=0), paths=64)
    result = js.price(js.BlackScholes(40, 0.06, 0.2), option, method=method, paths=64, key=KEY)
    assert abs(result.policy.continuation_value(0, 40.0) - result.value) > 1e-3


@pytest.mark.parametrize("verb", ["price", "gradient", "bounds"])
def test_exports_for_accelerators_at_full_precision_without_callbacks(verb, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = js.BlackScholes([100.0] * 3, 0.05, 0.2, 0.1, np.eye(3) / 2 + 0.5)
    option = js.Bermudan(js.MaxCall(100), DATES)
    function = {
        "price": lambda model: js.price(model, option, key=KEY).value,
        "gradient": eqx.filter_grad(lambda model: js.price(model, option, key=KEY).value),
        "bounds": lambda model: js.bounds(model, option, key=KEY).upper.value,
    }[verb]
    leaves, structure = jax.tree.flatten(model)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(structure.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text.split("#loc")[0] and "python_" not in text


MANY_PROBLEMS = """
import mmap, jax, jaxstop as js
jax.numpy.ones(2).block_until_ready()
spare = LIMIT - open("/proc/self/maps").read().count("\\n") - 1200
ballast = [mmap.mmap(-1, 1) for _ in range(spare)]
method = js.LongstaffSchwartz(js.LeastSquares(), js.Hermite(degree=1), paths=64)
for count in (2, 3, 4):
    option = js.Bermudan(js.Put(1), js.evenly_spaced(1, count))
    result = js.price(js.BlackScholes(1, 0, 1), option, method=method, key=jax.random.key(0))
    assert result.status.ok
"""


def test_a_process_short_of_memory_maps_goes_on_pricing():
    limit = Path("/proc/sys/vm/max_map_count")
    if not limit.exists() or int(limit.read_text()) > 2**18:
        pytest.skip("needs Linux with a low limit on memory maps")
    code = MANY_PROBLEMS.replace("LIMIT", limit.read_text().strip())
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_importing_changes_no_setting():
    code = (
        "import jax, sys; before = dict(jax.config.values); import jaxstop;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert 'matplotlib' not in sys.modules; jax.config.update('jax_num_cpu_devices', 2)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
