"""Random bits as a pure function of a seed, a path and a dimension; normals from bits.

`jax.random` cannot start in the middle of a stream, so its draws would depend on how paths
are cut into chunks. It also runs Threefry as a loop on a CPU, at half this speed.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32
from numpy.polynomial import chebyshev
from scipy.special import erfinv

from ..support.arrays import real

Seed = UInt32[Array, " 2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


class Seeds(NamedTuple):
    """The independent streams that one key gives."""

    fitting: Seed
    valuation: Seed
    outer: Seed
    inner: Seed
    bump: Seed


@jax.jit
def seeds_from(key: Array) -> Seeds:
    """`jax.random.bits(fold_in(key, n), (2,))`, written out so that no JAX setting changes it."""

    def seed(purpose: Array) -> Seed:
        folded = jnp.stack(threefry(jax.random.key_data(key)[:2], 0, purpose))
        return jnp.bitwise_xor(*threefry(folded, 0, jnp.arange(2)))

    return Seeds(*jax.vmap(seed)(jnp.arange(len(Seeds._fields))))


@jax.jit
def threefry(seed: Seed, left: Any, right: Any) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), the generator behind JAX's keys."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _KEY_PARITY)
    left, right = jnp.broadcast_arrays(jnp.uint32(left) + keys[0], jnp.uint32(right) + keys[1])
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left = left + keys[block % 3]
        right = right + keys[(block + 1) % 3] + np.uint32(block)
    return left, right


def derive(seed: Seed, number: Any) -> Seed:
    """A seed for an independent stream. No draw uses the last dimension, so none repeats it."""
    words = jnp.arange(2, dtype=jnp.uint32)
    return threefry(seed, ~words, number)[0]


def normals_from(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Invert the normal distribution at the midpoint of the cell that the bits name."""
    kept = min(int(jnp.finfo(real()).nmant) + 1, 32)
    cell = lax.bitcast_convert_type(bits, jnp.int32) >> (32 - kept)
    centred = (cell.astype(real()) + 0.5) * 2.0 ** (1 - kept)
    if real() == jnp.float64:
        return math.sqrt(2) * lax.erf_inv(centred)
    depth = jnp.sqrt(jnp.abs(jnp.log((1 - centred) * (1 + centred)))) / 2 - 1
    # Even and odd powers apart: two short chains of multiplications overlap in the processor.
    even, odd = (
        functools.reduce(lambda total, term: total * depth**2 + term, half[::-1].tolist())
        for half in (_quantile_ratio()[::2], _quantile_ratio()[1::2])
    )
    return centred * (even + depth * odd)


@functools.cache
def _quantile_ratio() -> np.ndarray:
    """The normal quantile over its centred probability x, as a polynomial in sqrt(-log(1 - x^2)).

    One polynomial reaches float32's precision, without the branches of `lax.erf_inv`.
    """

    def ratio(depth: Any) -> Any:
        centred = np.sqrt(-np.expm1(-((2 * depth + 2) ** 2)))
        return math.sqrt(2) * erfinv(centred) / centred

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, 19))
