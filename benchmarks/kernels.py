"""Each kernel against the machine's measured matrix-product peak or memory bandwidth."""

import os
from functools import partial

import jax
import jax.numpy as jnp

import jaxstop as js
from jaxstop.backend.chunks import Placement
from jaxstop.backend.compilation import compiled
from jaxstop.regression.solvers.basis_matrix import BasisMatrix
from jaxstop.regression.solvers.regressor import Points, Sample
from reference import cases

from .harness import QUICK, key, once, race, start, table

paths, side = (2**14, 256) if QUICK else (2**21, 3072)
basis = js.Hermite(degree=4)
functions = basis.count(5)


def kernels(mesh, peak, bandwidth):
    """For each kernel a call, the items that it handles and an item's seconds at the peak."""
    placement, seed = Placement.of(mesh, None), jnp.zeros(2, jnp.uint32)
    chunks = placement.stored(paths, 27)

    def program(function, *arguments):
        """Compiled as the verbs' programs are, for which the placement is an argument."""
        return partial(compiled(lambda _, *x: function(*x)), placement, *arguments)

    def draws(sampler):
        return partial(sampler.normals, seed, first=0, count=5, end=5)

    def matrix(points):
        return BasisMatrix(Sample(Points(points), chunks), basis, in_the_money=False)

    def evaluate(coefficients, points):
        return chunks.sum(lambda _, x: basis.evaluate(coefficients, list(x[:, None])), points)

    points = program(lambda: chunks.map(draws(js.Independent())))()
    scaling = js.Normal(0.0, 1.0).sized_for(1, 1, 5).standardization(0, 5)
    return {
        "independent normal": (
            program(lambda: chunks.sum(draws(js.Independent()))),
            5 * paths,
            4 / bandwidth,
        ),
        "Sobol normal": (program(lambda: chunks.sum(draws(js.Sobol()))), 5 * paths, 4 / bandwidth),
        "evaluate 126 functions": (
            program(evaluate, jnp.ones((1, 1, functions)), points),
            paths,
            2 * functions / peak,
        ),
        "project on them": (
            program(lambda x: matrix(x).project(scaling, x[:, :1]), points),
            paths,
            2 * functions / peak,
        ),
        "their Gram matrix": (
            program(lambda x: matrix(x).gram(scaling), points),
            paths,
            2 * functions**2 / peak,
        ),
    } | ({} if QUICK else inner_loop(mesh, peak))


def inner_loop(mesh, peak):
    """Deep in the money no date is skipped, so the number of inner steps is known."""
    model, option = cases.max_call(5)
    option = js.Bermudan(js.MaxCall(1.0), option.dates)
    policy = js.fit(model, option, key=key())
    call = partial(
        js.bounds,
        model,
        option,
        policy=policy,
        paths=64,
        outer_paths=256,
        inner_paths=1024,
        key=key(),
        mesh=mesh,
    )
    flops = 4 * policy.method.basis.count(5)
    return {"inner step of the dual": (call, 256 * 1024 * 36, flops / peak)}


def best(call):
    return min(once(call)[1] for _ in range(2 if QUICK else 20))


def main():
    start(__doc__)
    square = jnp.ones((side, side))
    product = jax.jit(partial(jnp.matmul, precision="highest"))
    peak = 2 * side**3 / best(partial(product, square, square))
    long = jnp.ones((64, paths))
    bandwidth = long.nbytes / best(partial(jax.jit(jnp.sum), long))
    print(
        f"matrix-product peak: {peak / 1e9:.0f} GFLOP/s; reading memory: {bandwidth / 1e9:.0f} GB/s"
    )
    mesh = jax.make_mesh((jax.device_count(),), ("paths",))
    alone, spread = kernels(None, peak, bandwidth), kernels(mesh, peak, bandwidth)
    rows = []
    for name, (call, items, least) in alone.items():
        timings = race({"one device": call, "mesh": spread[name][0]}, 1 if QUICK else 5)
        row = {"kernel": name}
        for label, timing in timings.items():
            row[f"ns, {label}"] = 1e9 * timing.warm / items
            row[f"of peak, {label}"] = f"{least * items / timing.warm:.0%}"
        rows.append(row)
    table(rows)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    main()
