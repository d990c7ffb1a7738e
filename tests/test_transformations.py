import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop.backend import device
from jaxstop.backend.compilation import compiled
from jaxstop.core import schedule
from jaxstop.results import policy as policy_module

from .common import (
    DATES,
    KEY,
    MODEL,
    PLAIN,
    PUT,
    assert_lower_bound,
    compiles_nothing,
    every_jax,
    grid_put,
    unoptimised,
)

PSEUDO = js.TsitsiklisVanRoy(
    js.PseudoRegression(js.LogNormal(3.6, 0.2)), js.Hermite(degree=4), paths=2**16
)


def put_value(spot=36.0, strike=40.0, maturity=1.0, **options):
    option = js.Bermudan(js.Put(strike), js.evenly_spaced(maturity, 4))
    return js.price(js.BlackScholes(spot, 0.06, 0.2), option, key=KEY, paths=2**16, **options).value


@unoptimised
@every_jax
def test_one_fit_serves_a_vmap_over_spots():
    policy, spots = js.fit(MODEL, PUT, method=PSEUDO, key=KEY), jnp.array([32.0, 36.0, 44.0])
    batched = jax.vmap(lambda spot: put_value(spot, policy=policy))(spots)
    np.testing.assert_allclose(
        batched, [put_value(spot, policy=policy) for spot in spots], rtol=1e-4
    )


@unoptimised
def test_vmap_over_whole_fits_equals_a_loop():
    inputs = jnp.array([[36.0, 40.0, 1.0], [38.0, 39.0, 0.5]])
    batched = jax.vmap(lambda row: put_value(*row, method=PSEUDO))(inputs)
    np.testing.assert_allclose(
        batched, [put_value(*row, method=PSEUDO) for row in inputs], rtol=1e-4
    )


@every_jax
def test_a_vmap_over_spots_makes_the_papers_fit_once_and_takes_the_spots_in_groups():
    def shapes_in_program(count):
        ladder = jax.jit(jax.vmap(lambda spot: put_value(spot, method=method)))
        text = ladder.lower(jnp.ones(count)).as_text()
        return {tuple(map(int, x.split("x"))) for x in re.findall(r"tensor<([\dx]+)xf32", text)}

    method = dataclasses.replace(PSEUDO, paths=2**22)
    one, many, more = (max(map(np.prod, shapes_in_program(n))) for n in (1, 300, 3000))
    assert one >= method.paths and max(many, more) <= 2 * one


@every_jax
def test_new_values_and_types_compile_nothing():
    first, strike = put_value(), jnp.array(39)
    with compiles_nothing():
        values = [put_value(37, np.float64(41), 2), put_value(np.array(35.0), strike, 0.5)]
    assert len({float(value) for value in [first, *values]}) == 3


@every_jax
@pytest.mark.parametrize("verb", [js.price, js.bounds, js.greeks])
def test_a_schedule_of_a_nearby_length_compiles_nothing_and_has_its_own_price(verb):
    def result(count):
        option = js.Bermudan(js.Put(40.0), js.evenly_spaced(1.0, count))
        found = verb(MODEL, option, key=KEY, paths=2**17)
        assert found.policy.dates.shape == found.policy.degenerate.shape == (count,)
        price = getattr(found, "lower", getattr(found, "price", found))
        assert_lower_bound(price, grid_put(dates=option.dates), loss=2e-4)

    result(4)
    with compiles_nothing():
        result(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        lambda count: js.American(js.Put(0.06), 1.0, steps=count - 1),
        lambda count: js.Swing(js.Put(0.06), js.evenly_spaced(1.0, count), rights=2),
        lambda count: js.BermudanSwaption(0.05, np.arange(1, count + 1), count + 1),
    ],
    ids=["American", "swing", "swaption"],
)
@unoptimised
def test_padding_the_dates_changes_no_price(contract, monkeypatch):
    def value(count):
        model, method = js.HullWhite(0.05, 0.1, 0.01), dataclasses.replace(PLAIN, control=True)
        return js.price(model, contract(count), method=method, key=KEY, paths=2**12)

    value(7)
    with compiles_nothing():
        padded = value(5)
    for module in (schedule, policy_module):
        monkeypatch.setattr(module, "padded_length", lambda length: length)
    exact = value(5)
    assert padded.value == pytest.approx(float(exact.value), rel=1e-5)
    assert padded.european.value == pytest.approx(float(exact.european.value), rel=1e-5)
    np.testing.assert_allclose(padded.exercise_probability, exact.exercise_probability, atol=1e-3)


@unoptimised
@every_jax
def test_a_jitted_caller_is_traced_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def result(model, option):
        return js.price(model, option, method=PLAIN, key=KEY, paths=2**16)

    assert result(MODEL, PUT).value == pytest.approx(float(put_value(method=PLAIN)), rel=1e-5)
    assert result(js.BlackScholes(30, 0, 1), js.Bermudan(js.Put(20), [1, 2, 3, 7])).status.ok


@pytest.mark.slow
@unoptimised
def test_an_american_finds_its_dividends_under_jit():
    model = js.BlackScholes(36.0, 0.06, 0.2, cash_dividends=js.CashDividends([0.3, 2.0], [2, 2]))
    option = js.American(js.Call(30.0), 1.0, steps=2)

    def result(model, option):
        return js.price(model, option, method=PLAIN, key=KEY, paths=2**12)

    eager, traced = result(model, option), jax.jit(result)(model, option)
    np.testing.assert_allclose(traced.policy.dates, [0, 0.3, 0.3, 0.375, 1, 1, 1], rtol=2e-5)
    assert traced.value == pytest.approx(float(eager.value), rel=1e-4)


@unoptimised
@pytest.mark.slow
def test_float32_agrees_with_float64():
    single = put_value(method=PLAIN)
    with jax.enable_x64():
        double = put_value(method=PLAIN)
        default = js.price(MODEL, js.Bermudan(js.Put(40), DATES), key=KEY, paths=2**16).value
        chain = js.price(MODEL, [js.Bermudan(js.Put(40), DATES)] * 8).value
    assert (single.dtype, double.dtype, default.dtype) == (jnp.float32, jnp.float64, jnp.float64)
    assert chain.dtype == jnp.float64 and float(chain[0]) == pytest.approx(float(default), rel=1e-3)
    assert float(single) == pytest.approx(float(double), rel=1e-4)
    assert float(default) == pytest.approx(float(put_value()), rel=1e-4)


@unoptimised
def test_the_chunk_size_changes_only_rounding():
    assert put_value(method=PLAIN, chunk_size=256) == pytest.approx(
        float(put_value(method=PLAIN)), rel=1e-4
    )


@unoptimised
def test_valuation_is_independent_of_a_fit_with_the_same_key():
    option = js.Bermudan(js.Put(40), [0.0, 1.0])
    method = js.LongstaffSchwartz(js.LeastSquares(), js.Hermite(degree=0), paths=64)
    result = js.price(js.BlackScholes(40, 0.06, 0.2), option, method=method, paths=64, key=KEY)
    assert abs(result.policy.continuation_value(0, 40.0) - result.value) > 1e-3


@every_jax
def test_tuning_follows_the_device_of_the_arguments(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    is_tuned_for_cpu, cpu = compiled(lambda *_: jnp.array(device.on_cpu())), jax.devices("cpu")[0]
    assert not is_tuned_for_cpu(jnp.ones(()))
    assert is_tuned_for_cpu(jax.device_put(1.0, cpu))
    assert is_tuned_for_cpu(jax.sharding.Mesh([cpu], "paths"))
    with jax.default_device(cpu):
        assert is_tuned_for_cpu(jnp.ones(()))


MANY_PROBLEMS = """
import mmap, jax, jaxstop as js
js.backend.executables._most_maps = lambda: LIMIT
method = js.LongstaffSchwartz(js.LeastSquares(), js.Hermite(degree=1), paths=64)
def fit(spot, dates):
    option = js.Bermudan(js.Put(1), js.evenly_spaced(1, dates))
    return js.fit(js.BlackScholes(spot, 0, 1), option, method=method, key=jax.random.key(0))
def run(size):
    return jax.block_until_ready(PROGRAM)
def maps():
    return open("/proc/self/maps").read().count("\\n")
run(2)
before = maps()
run(4)
# Too few are left for a third program, unless the first two are dropped.
spare = (maps() - before) // 2
ballast = [mmap.mmap(-1, 1) for _ in range(LIMIT - maps() - spare)]
assert run(7).status.ok.all() and maps() < LIMIT
"""


@unoptimised
@pytest.mark.parametrize(
    "program", ["fit(1, size)", "jax.vmap(lambda spot: fit(spot, 2))(jax.numpy.ones(size))"]
)
@pytest.mark.slow
def test_a_process_short_of_memory_maps_goes_on_pricing(program):
    limit = Path("/proc/sys/vm/max_map_count")
    if not limit.exists():
        pytest.skip("needs Linux")
    # A higher limit than Linux's usual one would take too long to reach.
    most = min(int(limit.read_text()), 65_530)
    code = MANY_PROBLEMS.replace("LIMIT", str(most)).replace("PROGRAM", program)
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
@every_jax
def test_a_raw_key_of_any_generator_gives_the_price_of_its_typed_key(generator):
    def value(key):
        return js.price(MODEL, PUT, method=PLAIN, paths=2**16, key=key).value

    key = jax.random.key(7, impl=generator)
    assert value(jax.random.key_data(key)) == value(key) != value(KEY)


@unoptimised
@pytest.mark.slow
def test_a_mesh_that_is_also_set_as_the_current_one():
    def value(spot, mesh):
        model, option = (
            js.BlackScholes(spot, 0.06, 0.2),
            js.Bermudan(lambda t, x: 40 - x[0], [1, 2]),
        )
        return js.price(model, option, method=PLAIN, paths=2**10, mesh=mesh, key=KEY).value

    mesh, with_slope = jax.make_mesh((1, 1), ("rows", "columns")), jax.value_and_grad(value)
    with jax.set_mesh(mesh):
        spread = [value(36.0, mesh), *jax.jit(with_slope, static_argnums=1)(36.0, mesh)]
    alone, slope = with_slope(36.0, None)
    np.testing.assert_allclose(spread, [alone, alone, slope], rtol=1e-4)


@every_jax
def test_importing_changes_no_setting():
    code = (
        "import jax, sys; before = dict(jax.config.values); import jaxstop;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert 'matplotlib' not in sys.modules; jax.config.update('jax_num_cpu_devices', 2)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@unoptimised
@pytest.mark.slow
def test_strict_promotion_changes_nothing():
    model = js.BlackScholes([36.0, 30.0], js.Curve([1, 2], [0.06, 0.05]), [0.2, 0.9], 0.0, 0.3)
    option = js.Bermudan(js.KnockOut(js.MaxCall(40.0), lower=20.0), [0.5, 1.0])
    method = js.choose_method(model, option, paths=2**11)

    def figures():
        def value(model):
            result = js.price(model, option, method=method, paths=2**9, key=KEY)
            return result.value, result.policy

        (price, policy), slopes = jax.value_and_grad(value, has_aux=True)(model)
        moved = model.step(jnp.array(0.0), jnp.array(1.0), model.spot, jnp.ones(2))
        return [price, *slopes.spot, policy.continuation_value(0, model.spot), *moved]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = figures()
    np.testing.assert_allclose(strict, figures(), rtol=1e-6)
