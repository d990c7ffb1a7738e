"""Random bits as a pure function of a seed, a path and a dimension; normals from bits.

`jax.random` cannot start in the middle of a stream, so its draws would depend on how paths
are cut into chunks. It also runs Threefry as a loop on a CPU, at half this speed.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, UInt32
from numpy.polynomial import chebyshev
from scipy.special import erfinv

from ..support.arrays import namespace, real
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray, Index, Values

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


def seeds_from(key: Array) -> Seeds:
    """`jax.random.bits(fold_in(key, n), (2,))`, written out so that no JAX setting changes it."""
    return _seeds(jax.random.key_data(key))


@numpy_unless_traced
def _seeds(key_data: UInt32[EitherArray, " words"]) -> Seeds:
    purposes = np.arange(len(Seeds._fields))[:, None]
    folded = namespace(key_data).stack(threefry(key_data, 0, purposes))
    left, right = threefry(folded, 0, np.arange(2))
    return Seeds(*(left ^ right))


def threefry(
    seed: UInt32[EitherArray, "words ..."], left: EitherArray | int, right: EitherArray | int
) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), the generator behind JAX's keys."""
    xp = namespace(seed, left, right)
    counters = xp.broadcast_arrays(xp.asarray(left, np.uint32), xp.asarray(right, np.uint32))
    return (_jitted_rounds if xp is jnp else _rounds)(*xp.asarray(seed)[:2], *counters)


def _rounds(first: Values, second: Values, left: Values, right: Values) -> tuple[Values, Values]:
    keys = (first, second, first ^ second ^ _KEY_PARITY)
    left, right = left + first, right + second
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left = left + keys[block % 3]
        right = right + keys[(block + 1) % 3] + np.uint32(block)
    return left, right


_jitted_rounds = jax.jit(_rounds)


def derive(seed: Seed, number: Index) -> Seed:
    """A seed for an independent stream. No draw uses the last dimension, so none repeats it."""
    words = jnp.arange(2, dtype=jnp.uint32)
    return threefry(seed, ~words, jnp.asarray(number).astype(jnp.uint32))[0]


@numpy_unless_traced
def next_seed(seed: UInt32[EitherArray, " 2"], number: EitherArray) -> Seed:
    """`derive`, for a loop on the host."""
    return threefry(seed, ~np.arange(2, dtype=np.uint32), number)[0]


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

    def ratio(depth: PyTree) -> PyTree:
        centred = np.sqrt(-np.expm1(-((2 * depth + 2) ** 2)))
        return math.sqrt(2) * erfinv(centred) / centred

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, 19))
