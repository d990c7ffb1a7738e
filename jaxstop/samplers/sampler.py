"""The base class of the ways to draw normals."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..backend.chunks import Batch
from ..support.checks import require_type
from ..support.types import Index
from .bits import Seed

# Enough independent groups for a standard error that is itself good to an eighth.
REPLICATES = 32


class Sampler(eqx.Module):
    """The base class of the ways to draw normals, for annotations."""

    # How many independent groups a standard error needs; 1 if each unit is independent.
    replicates: ClassVar[int] = 1
    # How many consecutive paths depend on each other.
    unit: ClassVar[int] = 1

    @abc.abstractmethod
    def normals(
        self, seed: Seed, batch: Batch, first: Index, count: int, end: int
    ) -> Float[Array, "count size"]:
        """Dimensions `first` to `first + count`, all of them below `end`."""

    def construction_matrix(self, steps: int, padded_steps: int) -> np.ndarray | None:
        """The orthogonal matrix from a path's draws to its increments, if not the identity."""
        return None


def as_sampler(sampler: object) -> Sampler:
    require_type("sampler", sampler, Sampler, "Independent(), Antithetic() or Sobol()")
    assert isinstance(sampler, Sampler)
    return sampler
