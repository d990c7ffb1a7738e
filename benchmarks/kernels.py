"""Each kernel against the machine's measured matrix-product peak or memory bandwidth."""

import os
from functools import partial

import jax
import jax.numpy as jnp
from jaxstop.regression.sample import Points, Sample
from jaxstop.sampling.chunks import Placement

import jaxstop as js
from reference import cases

from .harness import all_devices, figure, key, once, race, save, start, table

quick = start(__doc__, cpu_devices=os.cpu_count())
paths, side = (2**14, 256) if quick else (2**21, 3072)
basis, seed = js.Hermite(degree=4), jnp.zeros(2, jnp.uint32)
functions = basis.count(5)


def kernels(mesh):
    """For each kernel a call, the items that it handles and an item's seconds at the peak."""
    chunks = Placement.of(mesh, None).chunks(paths, 27)

    def draw(sampler):
        return jax.jit(lambda: chunks.sum(lambda batch: sampler.normals(seed, batch, 0, 5, 5)))

    def sample(points):
        return Sample(chunks, Points(points), basis, 1)

    points = jax.jit(
        lambda: chunks.map(lambda batch: js.Independent().normals(seed, batch, 0, 5, 5))
    )()
    frame = jax.jit(lambda points: sample(points).own_frame())(points)
    evaluate = jax.jit(lambda c, x: chunks.sum(lambda _, x: basis.evaluate(c, x, None), x))
    project = jax.jit(lambda x: sample(x).project(frame, x[:, :1]))
    gram = jax.jit(lambda x: sample(x).gram(frame))
    return {
        "independent normal": (draw(js.Independent()), 5 * paths, 4 / bandwidth),
        "Sobol normal": (draw(js.Sobol()), 5 * paths, 4 / bandwidth),
        "evaluate 126 functions": (
            partial(evaluate, jnp.ones((1, 1, functions)), points),
            paths,
            2 * functions / peak,
        ),
        "project on them": (partial(project, points), paths, 2 * functions / peak),
        "their Gram matrix": (partial(gram, points), paths, 2 * functions**2 / peak),
    } | ({} if quick else inner_loop(mesh))


def inner_loop(mesh):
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
    return min(once(call)[1] for _ in range(2 if quick else 20))


square = jnp.ones((side, side))
product = jax.jit(partial(jnp.matmul, precision="highest"))
peak = 2 * side**3 / best(partial(product, square, square))
long = jnp.ones((64, paths))
bandwidth = long.nbytes / best(partial(jax.jit(jnp.sum), long))
print(f"matrix-product peak: {peak / 1e9:.0f} GFLOP/s; reading memory: {bandwidth / 1e9:.0f} GB/s")
alone, spread = kernels(None), kernels(all_devices())
rows, ax = [], figure()
for name, (call, items, least) in alone.items():
    timings = race({"one device": call, "mesh": spread[name][0]}, 1 if quick else 5)
    row = {"kernel": name}
    for label, timing in timings.items():
        row[f"ns, {label}"] = 1e9 * timing.warm / items
        row[f"of peak, {label}"] = f"{least * items / timing.warm:.0%}"
    rows.append(row)
table(rows)
ax.barh([row["kernel"] for row in rows], [row["ns, one device"] for row in rows])
ax.set(xlabel="nanoseconds an item, one device", xscale="log")
save(ax, "kernels")
