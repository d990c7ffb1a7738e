"""Antithetic variates."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.chunks import Batch
from ..support.types import Index
from .bits import Seed
from .independent import independent_normals
from .sampler import Sampler


class Antithetic(Sampler):
    """Pairs of paths with opposite draws; an odd number is rounded up. It takes no arguments."""

    unit: ClassVar[int] = 2

    def normals(
        self, seed: Seed, batch: Batch, first: Index, count: int, end: int
    ) -> Float[Array, "count size"]:
        normals = independent_normals(seed, batch.indices[::2], first, count)
        return jnp.stack([normals, -normals], -1).reshape(count, -1)
