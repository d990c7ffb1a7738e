"""One stream of draws, and the normals that it gives each step of a path."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float

from ..backend.chunks import Batch
from ..backend.fusion import fetch, in_memory
from ..backend.rows import row_sum
from ..support.maths import matmul
from ..support.types import EitherArray, Index
from .bits import Seed
from .sampler import Sampler

# From the number of a step to what drives it.
Noise = Callable[[Index], Array]


class Draws(eqx.Module):
    """`construction` is an argument, so that schedules of one padded length share a program."""

    sampler: Sampler
    seed: Seed
    construction: Float[EitherArray, "steps steps"] | None = None
    # The first dimensions of one batch, if they have been drawn already.
    drawn: Float[Array, "dimensions paths"] | None = None
    # Whether the construction gives only the total of each step's sub-steps.
    constructs_totals: bool = eqx.field(static=True, default=False)

    def ahead(self, batch: Batch, dimensions: int) -> "Draws":
        """A construction draws whole paths at once. Drawing what precedes them too saves
        compiling the sampler again."""
        if self.construction is None or self.constructs_totals:
            return self
        return dataclasses.replace(self, drawn=self.normals(batch, 0, dimensions))

    def normals(self, batch: Batch, first: int, count: int) -> Float[Array, "count paths"]:
        """The sampler's dimensions `first` to `first + count`."""
        if self.drawn is not None and first + count <= len(self.drawn):
            return self.drawn[first : first + count]
        return self.sampler.normals(self.seed, batch, first, count, first + count)

    def by_step(self, batch: Batch, first: int, steps: int, substeps: int, factors: int) -> Noise:
        """Normals of shape (substeps, factors, paths) for each step, from dimension `first` on."""
        count, shape = substeps * factors, (substeps, factors, batch.size)
        if (
            self.constructs_totals
            and self.construction is not None
            and len(self.construction) == steps
        ):
            totals = dataclasses.replace(self, constructs_totals=False)
            details = dataclasses.replace(totals, construction=None)
            return _adding_up_to(
                totals.by_step(batch, first, steps, 1, factors),
                details.by_step(batch, first + steps * factors, steps, substeps, factors),
            )
        if self.construction is None or len(self.construction) != steps * substeps:
            end = first + steps * count
            return lambda step: self.sampler.normals(
                self.seed, batch, first + step * count, count, end
            ).reshape(shape)
        normals = self.normals(batch, first, steps * count).reshape(steps * substeps, -1)
        increments = matmul(self.construction, normals).reshape(steps, -1)
        return lambda step: fetch(increments, step).reshape(shape)


def _adding_up_to(totals: Noise, details: Noise) -> Noise:
    """Independent normals less their mean are independent of it, so another can take its place."""

    def noise(step: Index) -> Array:
        normals = details(step)
        count = len(normals)
        return in_memory(normals + in_memory(totals(step) / count**0.5 - row_sum(normals) / count))

    return noise
