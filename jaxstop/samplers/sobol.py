"""Scrambled Sobol points, made on the device a chunk at a time."""

import functools
import itertools
from importlib import resources
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend.chunks import SMALLEST_CHUNK, Batch
from ..backend.fusion import unfused
from ..support.arrays import real
from ..support.types import Index, Values
from .bits import Seed, normals_from, threefry
from .independent import independent_normals
from .sampler import REPLICATES, Sampler

MAX_DIMENSIONS = 21201
# A construction multiplies by a square matrix of this many steps, which outweighs its gain.
MAX_CONSTRUCTED_STEPS = 1024


class Sobol(Sampler):
    """Sobol points under a nested scramble, in 32 independent replicates.

    **Arguments:**

    - `construction`: how the best dimensions are spent on the broad shape of a path. "bridge" is
      the Brownian bridge, "principal" the principal components, and None takes steps in order.
    """

    construction: str | None = eqx.field(static=True)
    replicates: ClassVar[int] = REPLICATES

    def __init__(self, *, construction: Literal["bridge", "principal"] | None = "bridge") -> None:
        if construction not in ("bridge", "principal", None):
            raise ValueError(
                f'construction must be "bridge", "principal" or None; got {construction!r}.'
            )
        self.construction = construction

    def normals(
        self, seed: Seed, batch: Batch, first: Index, count: int, end: int
    ) -> Float[Array, "count size"]:
        if end > MAX_DIMENSIONS:
            return independent_normals(seed, batch.indices, first, count)
        directions, table = (
            lax.dynamic_slice_in_dim(x, first, count, allow_negative_indices=False)
            for x in _tables(end)
        )
        # A point is the XOR of the directions that its index's bits pick, so a chunk is one
        # small table for the low bits against a short list for the high bits.
        blocks = jnp.uint32(
            batch.offset + SMALLEST_CHUNK * lax.iota(jnp.int32, batch.size // SMALLEST_CHUNK)
        )
        picked = (blocks >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
        high = lax.reduce(directions[:, :, None] * picked, np.uint32(0), lax.bitwise_xor, (1,))
        # Both words in one array are one kernel to compile.
        dimensions = jnp.broadcast_to(first + jnp.arange(count)[:, None], (count, 2))
        scrambles = jnp.where(np.array([True, False]), *threefry(seed, dimensions, batch.replicate))
        return unfused(_scrambled_normals, high, table, scrambles).reshape(count, -1)

    def construction_matrix(self, steps: int, padded_steps: int) -> np.ndarray | None:
        if self.construction is None or padded_steps == 1 or steps > MAX_CONSTRUCTED_STEPS:
            return None
        return _padded_construction(self.construction, steps, padded_steps, real())


def _scrambled_normals(
    high: UInt32[Array, "count blocks"],
    low: UInt32[Array, "count block"],
    scrambles: UInt32[Array, "count 2"],
) -> Float[Array, "count blocks block"]:
    """Owen's scramble as a hash (Laine and Karras; Burley; constants by Vegdahl).

    The digits are held in reverse, so carries let each depend on all that outrank it. The
    final shift makes every point exactly uniform, and the estimate unbiased.
    """
    scramble, shift = scrambles[:, :1, None], scrambles[:, 1:, None]
    digits = high[:, :, None] ^ low[:, None]
    digits ^= digits * np.uint32(0x3D20ADEA)
    digits = (digits + scramble) * ((scramble >> 16) | 1)
    digits ^= digits * np.uint32(0x05526C56)
    digits ^= digits * np.uint32(0x53A22864)
    return normals_from(_reverse_bits(digits) ^ shift)


def _reverse_bits(word: Values) -> Values:
    for span, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> span) & np.uint32(mask)) | ((word & np.uint32(mask)) << span)
    return (word >> 16) | (word << 16)


@functools.lru_cache(maxsize=32)
def _tables(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Direction numbers and the first points, with their bits reversed."""
    directions = _reverse_bits(_directions(dimensions))
    table = np.zeros((dimensions, 1), np.uint32)
    for bit in range(SMALLEST_CHUNK.bit_length() - 1):
        table = np.hstack([table, table ^ directions[:, bit, None]])
    return directions, table


def _directions(dimensions: int) -> np.ndarray:
    """Sobol's recurrence on Joe and Kuo's polynomials and first numbers."""
    source = resources.files(__package__) / "joe_kuo.npz"
    with source.open("rb") as file, np.load(file) as data:
        polynomials = data["polynomials"][:dimensions].astype(np.int64)
        first = data["first_numbers"][:, :dimensions].T.astype(np.int64)
    degrees = np.log2(polynomials).astype(int)
    numbers = np.pad(first, ((0, 0), (0, 32 - first.shape[1])))
    for bit in range(32):
        following = numbers[np.arange(dimensions), bit - degrees]
        for lag in range(1, min(bit, degrees.max()) + 1):
            is_term = (lag <= degrees) & (polynomials << lag >> degrees & 1)
            following ^= is_term * (numbers[:, bit - lag] << lag)
        numbers[:, bit] = np.where(bit < degrees, numbers[:, bit], following)
    numbers[0] = 1
    return (numbers << np.arange(31, -1, -1)).astype(np.uint32)


# Both constructions are orthogonal matrices from draws to increments, so they are exact on any
# dates; they are most effective on even ones.


@functools.lru_cache(maxsize=16)
def _padded_construction(name: str, steps: int, padded_steps: int, dtype: np.dtype) -> np.ndarray:
    matrix = np.eye(padded_steps, dtype=dtype)
    matrix[:steps, :steps] = _bridge(steps) if name == "bridge" else _principal_components(steps)
    return matrix


def _bridge(length: int) -> np.ndarray:
    columns, spans = [np.ones(length)], [(0, length)]
    for start, end in spans:
        if end - start > 1:
            middle = (start + end) // 2
            column = np.zeros(length)
            column[start:middle], column[middle:end] = end - middle, start - middle
            columns.append(column)
            spans.extend(itertools.pairwise((start, middle, end)))
    return (columns / np.linalg.norm(columns, axis=1, keepdims=True)).T


def _principal_components(length: int) -> np.ndarray:
    odd = 2 * np.arange(length) + 1
    return 2 / np.sqrt(2 * length + 1) * np.cos(np.pi * np.outer(odd, odd) / (4 * length + 2))
