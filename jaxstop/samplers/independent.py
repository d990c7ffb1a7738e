"""Independent pseudo-random draws."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.special import ndtri

from ..backend.chunks import Batch
from ..backend.fusion import in_memory, unfused
from ..support.arrays import real
from ..support.types import Index
from .bits import Seed, normals_from, threefry
from .sampler import Sampler


class Independent(Sampler):
    """Independent pseudo-random draws. It takes no arguments."""

    def normals(
        self, seed: Seed, batch: Batch, first: Index, count: int, end: int
    ) -> Float[Array, "count size"]:
        return independent_normals(seed, batch.indices, first, count)


def independent_normals(seed: Seed, paths: Array, first: Index, count: int) -> Array:
    dimensions = first + jnp.arange(count)[:, None]
    return unfused(lambda *a: normals_from(threefry(*a)[0]), seed, dimensions, paths)


def random_signs(seed: Seed, paths: Array, count: int) -> Float[Array, "count paths"]:
    bits, _ = threefry(seed, jnp.arange(count)[:, None], paths)
    return in_memory(jnp.where(lax.bitcast_convert_type(bits, jnp.int32) < 0, -1.0, 1.0))


def uniforms(seed: Seed, paths: Array) -> Float[Array, " paths"]:
    """At least 0 and under 1, on a grid that float32 holds exactly."""
    return (threefry(seed, 0, paths)[0] >> 8).astype(real()) / 2**24


def fixed_normals(first: Index, count: int, paths: int) -> Float[Array, "count paths"]:
    """For pilots, which take no key: the same on every call."""
    return independent_normals(jnp.zeros(2, jnp.uint32), jnp.arange(paths), first, count)


def tabulated_normals(count: int, paths: int, spread: float = 1.0) -> Float[Array, "count paths"]:
    """A few fixed normals, made on the host so that no generator is compiled for them."""
    bits, _ = threefry(np.zeros(2, np.uint32), np.arange(count)[:, None], np.arange(paths))
    normals = spread * ndtri((bits.view(np.int32) + 0.5) / 2**32 + 0.5)
    # Without the barrier, XLA would evaluate all that follows while compiling, and slowly.
    return lax.optimization_barrier(jnp.asarray(normals, real()))
