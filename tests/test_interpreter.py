"""A user's function gives what JAX gives, whatever it is made of."""

import functools
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxstop as js
from jaxstop.backend.either_mode import stage_differentiable
from jaxstop.backend.interpreter import on_paths
from jaxstop.backend.staging import example, stage
from jaxstop.support.arrays import each_path
from reference import europeans

from .common import DATES, KEY, MARKET, MODEL, PLAIN, every_jax, internal, unoptimised

pytestmark = [unoptimised, every_jax, internal]

DTYPES = ["bool", "int8", "uint8", "int32", "uint32", "float16", "bfloat16", "float32", "complex64"]
# Each takes two vectors of one type, and the time. All are exact on small whole numbers.
OPERATIONS = [
    lambda a, b, t: jnp.concatenate([a[2:], b[:2]]),
    lambda a, b, t: jnp.array([a[0], b[1], a[2], jnp.ones((), a.dtype)]),
    lambda a, b, t: jnp.append(a[:3], t.astype(a.dtype)),
    lambda a, b, t: jnp.stack([a, b], 1).reshape(2, 4)[1],
    lambda a, b, t: jnp.sort(a),
    lambda a, b, t: jnp.sort(jnp.stack([a, b]), 0)[0],
    lambda a, b, t: b[jnp.argsort(a)],
    lambda a, b, t: a + b[0],
    lambda a, b, t: a * t.astype(a.dtype),
    lambda a, b, t: jnp.maximum(a, b[::-1]),
    lambda a, b, t: jnp.where(a == b, a, jnp.roll(b, 1)),
    lambda a, b, t: ~jnp.array([a[0] != b[0], a[1] == 1, t > 1, False]),
    lambda a, b, t: a.at[(b != 0).sum() % 4].set(b[1]),
    lambda a, b, t: jnp.outer(a != 0, b != 0).any(0) ^ (a == 2),
    lambda a, b, t: lax.cond(a[0] != 0, lambda: a, lambda: b),
    lambda a, b, t: lax.scan(lambda kept, x: (x, kept), b[0], a)[1],
    lambda a, b, t: (
        lax.while_loop(lambda n: n < (a != 0).sum(), lambda n: n + 1, 0) + jnp.arange(4)
    ),
    lambda a, b, t: jax.jit(lambda x: jnp.append(x[1:], x[0] + True))(a),
    lambda a, b, t: jax.random.randint(jax.random.fold_in(KEY, (a != 0).sum()), (4,), 0, 3),
]


def random_program(seed):
    generator = np.random.default_rng(seed)
    # Every operation meets every type within as many seeds as there are types.
    types = np.roll(np.resize(DTYPES, len(DTYPES) * 3), seed)
    order, reaches = generator.permutation(len(OPERATIONS)), generator.integers(1, 3, len(types))

    def program(t, x):
        values = [x, x[::-1]]
        for number in order:
            a, b = (values[-n].astype(types[number]) for n in (1, reaches[number]))
            values.append(jnp.real(OPERATIONS[number](a, b, t)).astype(float) % 5)
        return jnp.concatenate(values)

    return program


@pytest.mark.parametrize("seed", range(len(DTYPES)))
def test_random_programs_of_every_type_give_what_vmap_gives(seed):
    function, time = random_program(seed), jnp.float32(2)
    rows = np.random.default_rng(seed).integers(4, size=(4, 2, 50)).astype(np.float32)
    staged = stage(function, example(), example(4))
    assert staged.operations.are_plain
    ours = jax.jit(lambda x: on_paths(staged, (time,), x))(rows)
    theirs = jax.jit(lambda x: each_path(functools.partial(function, time), x))(rows)
    np.testing.assert_array_equal(ours, theirs)


def root(square):
    return lax.while_loop(
        lambda y: abs(y * y - square) > 1e-6 * square, lambda y: (y + square / y) / 2, square
    )


own_root = jax.custom_vjp(root)
own_root.defvjp(lambda x: (own_root(x), x), lambda x, change: (change / (2 * jnp.sqrt(x)),))


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("function", [root, own_root], ids=["while_loop", "custom_vjp"])
def test_a_function_with_one_mode_of_derivative_gets_both(function, mode):
    def slopes(function):
        def value(scale, x):
            def both(x):
                return jnp.stack([function(scale * x[0]), x[1] ** 2]), x[0] > 1

            return stage_differentiable(both, example(2))(x)[0]

        return jax.jit(mode(value, (0, 1)))(2.0, jnp.array([3.0, 5.0]))

    for ours, theirs in zip(slopes(function), slopes(jnp.sqrt), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_greeks_through_a_custom_vjp():
    ramp = jax.custom_vjp(jax.nn.relu)
    ramp.defvjp(lambda x: (ramp(x), x > 0), lambda is_positive, change: (is_positive * change,))
    option = js.Bermudan(lambda t, x: ramp(40 - x[0]), [1.0])
    found = js.greeks(MODEL, option, method=PLAIN, sampler=js.Sobol(), paths=2**14, key=KEY)
    up, down = (europeans.black_scholes(40, 1, **MARKET | {"spot": x}) for x in (36.01, 35.99))
    assert found.delta.value == pytest.approx((up - down) / 0.02, rel=2e-3)


def test_a_check_in_a_payoff_sees_only_prices_that_paths_reach():
    def checked(t, x):
        return 40 - eqx.error_if(x, (x[0] < 0) | (x[0] > 1e3), "a strange price")[0]

    method = js.LongstaffSchwartz(
        js.LeastSquares(), js.Hermite(degree=1), paths=256, importance=True
    )
    result = js.price(
        MODEL, js.Bermudan(checked, [1.0]), method=method, sampler=js.Sobol(), paths=2**12, key=KEY
    )
    assert result.value == pytest.approx(europeans.black_scholes(40, 1, **MARKET), rel=2e-3)


def test_a_default_method_needs_no_derivative_of_the_payoff():
    model = js.BlackScholes([100.0] * 2, 0.05, 0.2)
    option = js.Bermudan(lambda t, x: root(x[0] * x[1]) - 100, DATES)
    slope = js.choose_method(model, option).features.slope
    np.testing.assert_allclose(slope, [0.5, 0.5], atol=0.03)


def test_a_thread_that_outlives_the_main_one_can_compile():
    code = """import threading, jax.numpy as jnp
from jaxstop.backend.compilation import side_by_side
def work():
    threading.main_thread().join()
    print(side_by_side([(jnp.negative, (jnp.ones(()),))] * 2)[0])
threading.Thread(target=work).start()"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "-1.0"
