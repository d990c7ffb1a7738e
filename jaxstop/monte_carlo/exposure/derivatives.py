"""The derivatives of an exposure, in one more pass over the scenarios.

A path's exposure jumps where a contract's boundary or a minimum transfer passes it. This pass
spreads each jump over a narrow band, so that the derivative counts it in full.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...backend.chunks import Batch, Chunks
from ...backend.compilation import compiled
from ...support.derivatives import only_derivative
from .netting_set import NettingSet, Valued
from .profiles import Band


@compiled
def changes(
    book: NettingSet, band: Band, chunks: Chunks, keeps_paths: bool
) -> tuple[list[Float[Array, " times"]], Valued | None]:
    """Zeros, with the derivatives of three totals over the paths, and of any paths that are kept.

    The totals are of the discounted positive and negative exposure, and of the rise through the
    quantile's band. They are kept apart, so that a gradient computes only those that it needs.
    """

    @jax.checkpoint
    def on_chunk(batch: Batch, book: NettingSet) -> PyTree:
        found, _ = book.on(batch, is_smoothed=True)
        signed = [found.discounts * f(found.exposures, 0) for f in (jnp.maximum, jnp.minimum)]
        rise = band.width * band.rise(found.exposures)
        return [own.sum(-1) for own in (*signed, rise)], found if keeps_paths else None

    totals, kept = jax.tree.map(only_derivative, chunks.map_given(on_chunk, book))
    return [own.sum(0) for own in totals], kept
