"""Cut paths into chunks, run a function on each, and spread the chunks over devices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from ..support.arrays import pick, put, select, zeros
from ..support.checks import as_count, require_type
from ..support.types import Index, Tree
from .device import on_cpu
from .rows import NEIGHBOURS

SMALLEST_CHUNK = NEIGHBOURS

# A stored chunk is a whole number of the largest tiles.
LARGEST_TILE = 2**14
# A plain float32 running total drifts by a percent over a million terms, but not over this many.
_MOST_PLAIN_TERMS = 64


class _Limits(NamedTuple):
    """The most that is computed at once."""

    paths: int
    numbers: int  # in the widest array
    lanes: int  # small chunks side by side

    def fitting(self, width: int) -> int:
        return power_of_two_below(min(self.paths, self.numbers // width))


# A CPU wants the paths that it streams through to stay in cache. A stored sample does not stay
# there anyway, and as one chunk it needs no loop, which compiles sooner.
_CPU_STREAMED = _Limits(2**15, 2**20, 8)
_CPU_STORED = _Limits(2**17, 2**22, 1)
# An accelerator wants enough work to fill it.
_ACCELERATOR = _Limits(2**19, 2**26, 64)


class Batch(eqx.Module):
    """One chunk's place among all paths. Its last paths may be padding."""

    replicate: Int[Array, ""]
    offset: Int[Array, ""]  # of the first path within its replicate
    first: Int[Array, ""]  # of the first path among all paths
    count: Int[Array, ""]
    size: int = eqx.field(static=True)
    is_full: bool = eqx.field(static=True)  # whether no chunk has any padding

    @property
    def indices(self) -> Int[Array, " size"]:
        return self.first + jnp.arange(self.size, dtype=jnp.int32)

    @property
    def valid(self) -> Bool[Array, " size"]:
        return jnp.ones(self.size, bool) if self.is_full else jnp.arange(self.size) < self.count


class Placement(eqx.Module):
    """A user's wishes on where and in what pieces paths are computed."""

    mesh: Mesh | None = None
    chunk_size: int | None = None
    batch_size: int = eqx.field(static=True, default=1)  # how many contracts share each chunk

    @staticmethod
    def of(mesh: object, chunk_size: object) -> "Placement":
        size = None if chunk_size is None else as_count("chunk_size", chunk_size, SMALLEST_CHUNK)
        if size is not None and size.bit_count() != 1:
            raise ValueError(f"chunk_size must be a power of two; got {size}.")
        require_type("mesh", mesh, Mesh | None, "a jax.sharding.Mesh")
        # The axes are automatic, whatever their types in the user's mesh.
        automatic = Mesh(mesh.devices, mesh.axis_names) if isinstance(mesh, Mesh) else None
        return Placement(automatic, size)

    @property
    def _wanted_size(self) -> int | None:
        """The contracts of a batch share the user's chunk, so that it still limits the memory."""
        if self.chunk_size is None:
            return None
        return max(power_of_two_below(self.chunk_size / self.batch_size), SMALLEST_CHUNK)

    def streamed(self, paths: int, width: int, replicates: int = 1, unit: int = 1) -> "Chunks":
        """Chunks for paths that each need `width` numbers at once and come in whole units."""
        units = math.ceil(paths / unit)
        replicates = min(replicates, units)
        limits = _CPU_STREAMED if on_cpu() else _ACCELERATOR
        preferred = self._wanted_size or limits.fitting(width * self.batch_size)
        size = min(preferred, _power_of_two_above(math.ceil(units / replicates) * unit))
        size = max(size, SMALLEST_CHUNK)
        room = min(max(preferred // size, 1), limits.lanes)
        return Chunks(units * unit, size, replicates, unit, self.mesh, room)

    def stored(self, paths: int, width: int, unit: int = 1) -> "Chunks":
        """Chunks for a sample that is kept: as few as fit, and as many for each device."""
        chunks = Chunks(math.ceil(paths / unit) * unit, SMALLEST_CHUNK, 1, unit, self.mesh)
        limits = _CPU_STORED if on_cpu() else _ACCELERATOR
        largest = self._wanted_size or limits.fitting(width * self.batch_size)
        count = _round_up(math.ceil(chunks.paths / largest), chunks.devices)
        share = max(math.ceil(chunks.paths / count), SMALLEST_CHUNK)
        size = _round_up(share, min(_power_of_two_above(share), LARGEST_TILE))
        return dataclasses.replace(chunks, size=size)


def power_of_two_below(limit: float) -> int:
    return 1 << (max(int(limit), 1).bit_length() - 1)


def _power_of_two_above(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _round_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Paths in independent replicates, each cut into chunks of one size.

    Stored arrays have one leading entry a chunk and stay on the device that made them. There is
    room for `room` chunks side by side.
    """

    paths: int
    size: int
    replicates: int = 1
    unit: int = 1
    mesh: Mesh | None = None
    room: int = 1

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def _axes(self) -> tuple[str, ...]:
        """Chunks are spread over all of them."""
        return () if self.mesh is None else self.mesh.axis_names

    @property
    def per_replicate(self) -> int:
        return math.ceil(int(self.replicate_paths[0]) / self.size)

    @property
    def lanes(self) -> int:
        """Replicates computed side by side. On a CPU that gains nothing."""
        share = power_of_two_below(self.per_replicate * self.replicates / self.devices)
        return 1 if on_cpu() else math.gcd(self.room, self.replicates, share)

    @property
    def count(self) -> int:
        return _round_up(self.per_replicate * self.replicates, self.devices * self.lanes)

    @property
    def replicate_paths(self) -> Int[np.ndarray, " replicates"]:
        share, extra = divmod(self.paths // self.unit, self.replicates)
        return self.unit * (share + (np.arange(self.replicates) < extra))

    def batch(self, number: Index) -> Batch:
        number, replicates = jnp.int32(number), jnp.int32(self.replicates)
        offset, replicate = lax.div(number, replicates) * self.size, lax.rem(number, replicates)
        share, extra = divmod(self.paths // self.unit, self.replicates)
        first = self.unit * (replicate * share + jnp.minimum(replicate, extra)) + offset
        is_full = self.count * self.size == self.paths
        left = self.unit * (share + (replicate < extra)) - offset
        count = jnp.int32(self.size) if is_full else jnp.clip(left, 0, self.size)
        return Batch(replicate, offset, first, count, self.size, is_full)

    def map(self, function: Callable[..., PyTree], *stored: PyTree) -> PyTree:
        """Store `function(batch, *pieces)` of every chunk."""

        def local(numbers: Array, *stored: PyTree) -> PyTree:
            return lax.map(lambda x: function(self.batch(x[0]), *x[1:]), (numbers, *stored))

        if self.count == 1:
            return select(function(self.batch(0), *select(stored, 0)), None)
        return self._spread(local, stored, PartitionSpec(self._axes))

    def joined(self, stored: Tree) -> Tree:
        """A store of one replicate as plain arrays of paths, whole on every device."""

        def join(pieces: Array) -> Array:
            if self.mesh is not None:
                everywhere = NamedSharding(self.mesh, PartitionSpec())
                pieces = lax.with_sharding_constraint(pieces, everywhere)
            return jnp.moveaxis(pieces, 0, -2).reshape(*pieces.shape[1:-1], -1)[..., : self.paths]

        return jax.tree.map(join, stored)

    def blank(self, piece: PyTree) -> PyTree:
        """Room for a piece of these shapes from every chunk."""
        return self._spread(
            lambda numbers: zeros(piece, len(numbers)), (), PartitionSpec(self._axes)
        )

    def refill(self, function: Callable[[Batch], PyTree], stored: Tree, needed: Array) -> Tree:
        """Overwrite the store if needed. A loop of no turns, since a branch would copy it."""

        def local(numbers: Array, stored: Tree) -> Tree:
            def write(place: Array, stored: Tree) -> Tree:
                return put(stored, place, function(self.batch(numbers[0] + place)))

            return lax.fori_loop(0, needed * len(numbers), write, stored)

        return self._spread(local, (stored,), PartitionSpec(self._axes))

    def sum(self, function: Callable[..., PyTree], *stored: PyTree) -> PyTree:
        """Total `function(batch, *pieces)` over all chunks."""
        if self.count == 1:
            return function(self.batch(0), *select(stored, 0))
        return jax.tree.map(lambda x: x.sum(0), self.sum_by_replicate(function, *stored))

    def sum_by_replicate(self, function: Callable[..., PyTree], *stored: PyTree) -> PyTree:
        """Total `function(batch, *pieces)` over the chunks of each replicate."""
        return self._spread(functools.partial(self._local_sums, function), stored, PartitionSpec())

    def _local_sums(self, function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
        """Over one device's chunks, given their numbers and pieces, and then over the devices."""
        lanes, compensated = self.lanes, self.per_replicate > _MOST_PLAIN_TERMS

        def on_chunk(number: Array, *pieces: PyTree) -> PyTree:
            return function(self.batch(number), *pieces)

        # Under jit, so that finding its shapes and using it share one trace.
        on_lanes = jax.jit(on_chunk if lanes == 1 else jax.vmap(on_chunk))
        groups = self.replicates // lanes

        def add(sums: PyTree, inputs: PyTree) -> tuple[PyTree, None]:
            group = lax.rem(inputs[0].ravel()[0] // lanes, jnp.int32(groups)) if groups > 1 else 0
            return put(sums, group, _add(pick(sums, group), on_lanes(*inputs))), None

        if lanes > 1:
            inputs = jax.tree.map(lambda x: x.reshape(-1, lanes, *x.shape[1:]), inputs)
        nothing = zeros(jax.eval_shape(on_lanes, *select(inputs, 0)), groups)
        (total, _), _ = lax.scan(add, (nothing, nothing if compensated else None), inputs)
        if lanes > 1:
            total = jax.tree.map(lambda x: x.reshape(self.replicates, *x.shape[2:]), total)
        return total if self.mesh is None else lax.psum(total, self._axes)

    def sum_given(self, function: Callable[..., PyTree], given: PyTree, *stored: PyTree) -> PyTree:
        """Total `function(batch, given, *pieces)` by replicate, to differentiate in `given`.

        Under `jax.set_mesh`, JAX cannot differentiate in what a shard closes over.
        """
        arrays, others = eqx.partition(given, eqx.is_array)

        def local(numbers: Array, arrays: PyTree, *stored: PyTree) -> PyTree:
            def on_chunk(batch: Batch, *pieces: PyTree) -> PyTree:
                return function(batch, eqx.combine(arrays, others), *pieces)

            return self._local_sums(on_chunk, numbers, *stored)

        return self._spread(local, stored, PartitionSpec(), whole=(arrays,))

    def map_given(self, function: Callable[..., PyTree], given: PyTree, *stored: PyTree) -> PyTree:
        """Store `function(batch, given, *pieces)` of every chunk, to differentiate likewise."""
        arrays, others = eqx.partition(given, eqx.is_array)

        def local(numbers: Array, arrays: PyTree, *stored: PyTree) -> PyTree:
            whole = eqx.combine(arrays, others)
            return lax.map(lambda x: function(self.batch(x[0]), whole, *x[1:]), (numbers, *stored))

        return self._spread(local, stored, PartitionSpec(self._axes), whole=(arrays,))

    def _spread(
        self, local: Callable[..., PyTree], stored: tuple, result: PartitionSpec, whole: tuple = ()
    ) -> PyTree:
        """Each device gets its chunks' numbers, all of `whole`, and its part of what is stored."""
        if self.mesh is not None:
            by_chunk = PartitionSpec(self._axes)
            local = jax.shard_map(
                local,
                mesh=self.mesh,
                in_specs=(by_chunk, *[PartitionSpec()] * len(whole), *[by_chunk] * len(stored)),
                out_specs=result,
                check_vma=False,
            )
        return local(jnp.arange(self.count, dtype=jnp.int32), *whole, *stored)


def _add(sums: tuple[PyTree, PyTree], terms: PyTree) -> tuple[PyTree, PyTree]:
    """Kahan's sum, if `sums` keeps what its total has lost."""
    total, lost = sums
    if lost is None:
        return jax.tree.map(jnp.add, total, terms), None
    terms = jax.tree.map(jnp.add, terms, lost)
    updated = jax.tree.map(jnp.add, total, terms)
    return updated, jax.tree.map(lambda x, new, old: x - (new - old), terms, updated, total)
