"""Cut paths into chunks, run a function on each, and spread the chunks over devices."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from ..support.arrays import Index, pick, put, select, zeros_like_result
from ..support.checks import as_count, require_type
from ..support.kernels import anywhere, kernel, on_cpu

SMALLEST_CHUNK = 64
_AXIS = "paths"
# A plain float32 running total drifts by a percent over a million terms, but not over this many.
_MOST_PLAIN_TERMS = 64

# The most paths in a chunk, numbers in its widest array, and small chunks side by side. A CPU
# wants its work in cache; an accelerator wants enough to fill it.
_CPU_LIMITS = (2**15, 2**20, 8)
_ACCELERATOR_LIMITS = (2**18, 2**25, 64)


class Batch(eqx.Module):
    """One chunk's place among all paths. Its last paths may be padding."""

    replicate: Int[Array, ""]
    offset: Int[Array, ""]  # of the first path within its replicate
    first: Int[Array, ""]  # of the first path among all paths
    count: Int[Array, ""]
    size: int = eqx.field(static=True)

    @property
    def indices(self) -> Int[Array, " size"]:
        return self.first + jnp.arange(self.size, dtype=jnp.int32)

    @property
    def valid(self) -> Bool[Array, " size"]:
        return jnp.arange(self.size) < self.count


@dataclasses.dataclass(frozen=True)
class Placement:
    """A user's wishes on where and in what pieces paths are computed."""

    mesh: Mesh | None = None
    chunk_size: int | None = None

    @staticmethod
    def of(mesh: Any, chunk_size: Any) -> "Placement":
        if mesh is not None:
            require_type("mesh", mesh, Mesh, "a jax.sharding.Mesh")
            # One automatic axis, whatever the names and types of the user's axes.
            mesh = Mesh(mesh.devices.ravel(), (_AXIS,))
        if chunk_size is not None:
            chunk_size = as_count("chunk_size", chunk_size, SMALLEST_CHUNK)
            if chunk_size.bit_count() != 1:
                raise ValueError(f"chunk_size must be a power of two; got {chunk_size}.")
        return Placement(mesh, chunk_size)

    def chunks(self, paths: int, width: int, replicates: int = 1, unit: int = 1) -> "Chunks":
        """Chunks for paths that each need `width` numbers at once and come in whole units."""
        units = math.ceil(paths / unit)
        replicates = min(replicates, units)
        most_paths, most_numbers, most_lanes = _CPU_LIMITS if on_cpu() else _ACCELERATOR_LIMITS
        preferred = self.chunk_size or power_of_two_below(min(most_paths, most_numbers // width))
        enough = 1 << (math.ceil(units / replicates) * unit - 1).bit_length()
        size = max(SMALLEST_CHUNK, min(preferred, enough))
        lanes = min(max(preferred // (2 * size), 1), most_lanes)
        return Chunks(units * unit, size, replicates, unit, self.mesh, lanes)


def power_of_two_below(limit: float) -> int:
    return 1 << (max(int(limit), 1).bit_length() - 1)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Paths in independent replicates, each cut into chunks of one size.

    Stored arrays have one leading entry a chunk and stay on the device that made them. `lanes`
    chunks are small enough to be computed side by side.
    """

    paths: int
    size: int
    replicates: int = 1
    unit: int = 1
    mesh: Mesh | None = None
    lanes: int = 1

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def per_replicate(self) -> int:
        return math.ceil(
            math.ceil(self.paths / self.unit / self.replicates) * self.unit / self.size
        )

    @property
    def count(self) -> int:
        return math.ceil(self.per_replicate * self.replicates / self.devices) * self.devices

    @property
    def replicate_paths(self) -> Int[Array, " replicates"]:
        share, extra = divmod(self.paths // self.unit, self.replicates)
        return self.unit * (share + (jnp.arange(self.replicates, dtype=jnp.int32) < extra))

    def batch(self, number: Index) -> Batch:
        place, replicate = jnp.divmod(jnp.int32(number), self.replicates)
        share, extra = divmod(self.paths // self.unit, self.replicates)
        offset = place * self.size
        first = self.unit * (replicate * share + jnp.minimum(replicate, extra)) + offset
        count = jnp.clip(self.unit * (share + (replicate < extra)) - offset, 0, self.size)
        return Batch(replicate, offset, first, count, self.size)

    def map(self, function: Callable[..., PyTree], *stored: PyTree) -> PyTree:
        """Store `function(batch, *pieces)` of every chunk."""

        def local(numbers: Array, *stored: PyTree) -> PyTree:
            return lax.map(lambda x: kernel(function, self.batch(x[0]), *x[1:]), (numbers, *stored))

        return self._spread(local, stored, PartitionSpec(_AXIS))

    def blank(self, function: Callable[[Batch], PyTree]) -> PyTree:
        """Room for what `refill` will store."""
        zeros = zeros_like_result(function, self.batch(0))

        def local(numbers: Array) -> PyTree:
            return jax.tree.map(lambda x: jnp.zeros((len(numbers), *x.shape), x.dtype), zeros)

        return self._spread(local, (), PartitionSpec(_AXIS))

    def refill(self, function: Callable[[Batch], PyTree], stored: PyTree, needed: Array) -> PyTree:
        """Overwrite the store if needed. A loop of no turns, since a branch would copy it."""
        needed = anywhere(needed)

        def local(numbers: Array, stored: PyTree) -> PyTree:
            def write(place: Array, stored: PyTree) -> PyTree:
                piece = kernel(function, self.batch(numbers[place]))
                return put(stored, place, piece)

            return lax.fori_loop(0, needed * len(numbers), write, stored)

        return self._spread(local, (stored,), PartitionSpec(_AXIS))

    def sum_by_replicate(self, function: Callable[..., PyTree], *stored: PyTree) -> PyTree:
        """Total `function(batch, *pieces)` over the chunks of each replicate."""
        traced = jax.jit(lambda *pieces: function(*pieces))
        compensated = self.per_replicate > _MOST_PLAIN_TERMS

        def add(sums: PyTree, pieces: PyTree) -> tuple[PyTree, None]:
            batch = self.batch(pieces[0])
            terms = kernel(traced, batch, *pieces[1:])
            if self.replicates == 1:
                return _add(sums, select(terms, None)), None
            return put(sums, batch.replicate, _add(pick(sums, batch.replicate), terms)), None

        def local(numbers: Array, *stored: PyTree) -> PyTree:
            term = zeros_like_result(traced, self.batch(numbers[0]), *select(stored, 0))
            zeros = jax.tree.map(lambda x: jnp.zeros((self.replicates, *x.shape), x.dtype), term)
            start = (zeros, zeros if compensated else None)
            (total, _), _ = lax.scan(add, start, (numbers, *stored))
            return total if self.mesh is None else lax.psum(total, _AXIS)

        return self._spread(local, stored, PartitionSpec())

    def sum(self, function: Callable[..., PyTree], *stored: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.sum(0), self.sum_by_replicate(function, *stored))

    def _spread(self, local: Callable[..., PyTree], stored: tuple, result: PartitionSpec) -> PyTree:
        if self.mesh is not None:
            local = jax.shard_map(
                local,
                mesh=self.mesh,
                in_specs=PartitionSpec(_AXIS),
                out_specs=result,
                check_vma=False,
            )
        return local(jnp.arange(self.count, dtype=jnp.int32), *stored)


def _add(sums: tuple[PyTree, PyTree], terms: PyTree) -> tuple[PyTree, PyTree]:
    """Kahan's sum, if `sums` keeps what its total has lost."""
    total, lost = sums
    if lost is None:
        return jax.tree.map(jnp.add, total, terms), None
    terms = jax.tree.map(jnp.add, terms, lost)
    updated = jax.tree.map(jnp.add, total, terms)
    return updated, jax.tree.map(lambda x, new, old: x - (new - old), terms, updated, total)
