"""The ways of drawing normals for a chunk of paths."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arrays import Index
from ..support.kernels import kernel
from .bits import Seed, normals_from, threefry
from .chunks import Batch

REPLICATES = 32

# From the number of a step to its draws.
Walk = Callable[[Index], Array]


class Sampler(eqx.Module):
    # How many independent groups a standard error needs; 1 if each unit is independent.
    replicates: ClassVar[int] = 1
    # How many consecutive paths depend on each other.
    unit: ClassVar[int] = 1

    @abc.abstractmethod
    def normals(
        self, seed: Seed, batch: Batch, first: Index, count: int, end: int
    ) -> Float[Array, "count size"]:
        """Dimensions `first` to `first + count`, all of them below `end`."""

    def walk(self, seed: Seed, batch: Batch, first: int, shape: tuple[int, int, int]) -> Walk:
        """Draws for (steps, sub-steps, factors), made only when a step asks for them."""
        steps, substeps, factors = shape
        count = substeps * factors

        def draws(step: Index) -> Array:
            normals = self.normals(seed, batch, first + step * count, count, first + steps * count)
            return normals.reshape(substeps, factors, -1)

        return draws


class Independent(Sampler):
    """Independent pseudo-random draws."""

    def normals(
        self, seed: Seed, batch: Batch, first: Index, count: int, end: int
    ) -> Float[Array, "count size"]:
        return independent_normals(seed, batch.indices, first, count)


class Antithetic(Sampler):
    """Pairs of paths with opposite draws. An odd number of paths is rounded up."""

    unit: ClassVar[int] = 2

    def normals(
        self, seed: Seed, batch: Batch, first: Index, count: int, end: int
    ) -> Float[Array, "count size"]:
        normals = independent_normals(seed, batch.indices[::2], first, count)
        return jnp.stack([normals, -normals], -1).reshape(count, -1)


def independent_normals(seed: Seed, paths: Array, first: Index, count: int) -> Array:
    dimensions = first + jnp.arange(count)[:, None]
    return kernel(lambda *a: normals_from(threefry(*a)[0]), seed, dimensions, paths)
