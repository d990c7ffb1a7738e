"""What a GPU would be given to run. It is read from the exported program, since none is at hand."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop import self_check
from jaxstop.regression.solvers import perceptron

from .common import DATES, KEY, MODEL, PUT, every_jax, unoptimised

THREE = js.BlackScholes([100.0] * 3, 0.05, 0.2, 0.1, np.eye(3) / 2 + 0.5)
MAX_CALL, AMERICAN = js.Bermudan(js.MaxCall(100), DATES), js.American(js.Put(40), 1.0)
OWN_PRODUCT = js.Bermudan(lambda t, x: jnp.max(jnp.eye(3) @ x) - 100, DATES)
NETWORK = js.LongstaffSchwartz(js.Network(steps=20), js.Hermite(degree=1), paths=2**12)
STORE = js.Storage(DATES, capacity=3, injection=1, withdrawal=2)


def value(contract, **options):
    return lambda model: js.price(model, contract, **options).value


PROGRAMS = {
    "price": (THREE, value(MAX_CALL, key=KEY)),
    "gradient": (THREE, eqx.filter_grad(value(MAX_CALL, key=KEY))),
    "network on a payoff with a product": (THREE, value(OWN_PRODUCT, method=NETWORK, key=KEY)),
    "lattice": (MODEL, value(AMERICAN)),
    "lattice's gradient": (MODEL, eqx.filter_grad(value(PUT))),
    "lattice's Greeks": (MODEL, lambda model: js.greeks(model, PUT).gamma.value),
    "lattice's store": (js.MeanReverting(16.0, 0.03, 0.9, 6.0, 18.0), value(STORE)),
}


def exported(model, function, platforms=("cuda", "tpu")):
    leaves, structure = jax.tree.flatten(model)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(structure.unflatten(leaves))))
    return jax.export.export(flat, platforms=platforms)(*leaves).mlir_module()


def branches_in(text):
    """JAX chooses code by platform with two branches, the first on a constant. XLA drops both."""
    conditions = re.findall(r'stablehlo\.(?:case|if)"\(%(\w+)', text)
    return len(conditions) - 2 * sum(name.startswith("c") for name in conditions)


def loops_of_unknown_length(text):
    tests = re.findall(r"stablehlo\.while.*?\bcond \{\n(.*?)\} do \{", text, re.DOTALL)
    assert tests
    return [test for test in tests if not re.search(r"compare +LT, %iterArg\w*, %c", test)]


def assert_exact_and_without_callbacks(text):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("HIGHEST" in line for line in products)
    assert not re.search(r"custom_call @\w*(callback|python)", text)


@every_jax
@pytest.mark.parametrize("name", PROGRAMS)
def test_no_step_waits_for_the_host_and_no_product_rounds(name):
    text = exported(*PROGRAMS[name], platforms=["cuda"])
    assert_exact_and_without_callbacks(text)
    assert not branches_in(text) and not loops_of_unknown_length(text)


def test_a_cpu_does_branch_and_loop_to_unknown_lengths():
    assert branches_in(exported(*PROGRAMS["lattice"], platforms=["cpu"]))
    assert loops_of_unknown_length(exported(*PROGRAMS["price"], platforms=["cpu"]))


@every_jax
def test_bounds_export_for_gpus_and_tpus():
    text = exported(THREE, lambda model: js.bounds(model, MAX_CALL, key=KEY).upper.value)
    assert_exact_and_without_callbacks(text)


def briefly_trained():
    """For 3 steps of a possible 10. Longer training would magnify the devices' rounding."""
    inputs, layers = jax.random.normal(KEY, (2, 64)), perceptron.first_layers([2, 8, 1])
    data = inputs, abs(inputs[:1]), jnp.ones(64)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return perceptron.trained(layers, *data, jnp.int32(3), 10, 32, jnp.array(0.1))(inputs)


@unoptimised
@pytest.mark.slow
@pytest.mark.parametrize(
    "figures",
    [
        lambda: js.bounds(MODEL, PUT, key=KEY, paths=2**14, outer_paths=64).interval(),
        briefly_trained,
        lambda: jax.value_and_grad(value(js.Bermudan(js.Put(40), [0.01, 0.4, 1.0])))(MODEL),
    ],
    ids=["bounds", "network", "lattice"],
)
def test_the_accelerators_branch_gives_the_same_figures(figures, monkeypatch):
    on_cpu = jax.tree.leaves(jax.jit(lambda: figures())())
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    found = jax.tree.leaves(jax.jit(lambda: figures())())
    np.testing.assert_allclose(found, on_cpu, rtol=2e-5, atol=2e-4)


@pytest.mark.parametrize(
    ("work", "most_waits"),
    [
        (lambda: js.Bermudan(js.Put(40.0), DATES), 0),
        (lambda: js.price(MODEL, PUT), 2),
        (lambda: js.price(MODEL, PUT, key=KEY), 4),
    ],
    ids=["contract", "lattice", "Monte Carlo"],
)
def test_the_host_seldom_waits_for_an_array(work, most_waits, monkeypatch):
    def device_get(tree):
        waits.append(tree)
        return jax.tree.map(as_numpy, tree)

    def asarray(value, *arguments, **options):
        value = device_get(value) if isinstance(value, jax.Array) else value
        return as_numpy(value, *arguments, **options)

    work()
    waits, as_numpy = [], np.array
    monkeypatch.setattr(jax, "device_get", device_get)
    monkeypatch.setattr(np, "asarray", asarray)
    work()
    assert len(waits) <= most_waits and bool(waits) == bool(most_waits)


@pytest.mark.slow
def test_the_self_check_passes_here(capsys):
    assert self_check.all_pass()
    assert capsys.readouterr().out.count(" ok\n") == 12


@pytest.mark.parametrize("figures", [(1.01, 0.0), (1.01, 1.0), (np.nan, 0.0), (1.0, np.nan)])
def test_the_self_check_fails_on_a_wrong_figure(figures, capsys):
    check = self_check.Check("one", lambda: js.Estimate(*map(jnp.array, figures)), 1.0, 1e-4)
    assert not self_check.all_pass([check]) and "WRONG" in capsys.readouterr().out
