"""The derivatives of an exposure, in one more pass over the scenarios."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...backend.chunks import Batch, Chunks
from ...backend.compilation import compiled
from ...backend.rows import row_sum
from ...support.arrays import stop_gradient
from ...support.derivatives import only_derivative
from .netting_set import NettingSet, Valued
from .position import Holdings, Position
from .profiles import Band
from .scenarios import OwnPaths

Totals = Float[Array, "3 times"]


@compiled
def changes(
    book: NettingSet, found: Valued, band: Band, chunks: Chunks, keeps_paths: bool
) -> tuple[Totals, Valued | None]:
    """Zeros, whose derivatives are those of the `_measures`' totals, and of any paths kept."""

    @jax.checkpoint
    def on_chunk(batch: Batch, book: NettingSet, found: Valued) -> PyTree:
        scenarios = book.generator(batch)

        def add(sums: PyTree, position: Position, paths: OwnPaths) -> PyTree:
            by_time, _ = position.follow(paths, lambda held: held)
            held = Holdings(*(x.swapaxes(0, 1) for x in by_time))
            smooth = row_sum(stop_gradient(held.shares) * held.worths)
            jumps = _jumps(held, stop_gradient(book), found, band)
            return jax.tree.map(jnp.add, sums, (smooth, jumps, held.value if keeps_paths else None))

        def moving(values: Array) -> Valued:
            values = found.values + only_derivative(values)
            discounts = found.discounts + only_derivative(book.discounts(scenarios))
            return Valued(values, book.held(values), discounts)

        linear = book.linear_values(scenarios)
        start = linear, jnp.zeros((3, book.times)), linear if keeps_paths else None
        smooth, jumps, whole = book.add_positions(scenarios, add, start)
        moved = moving(smooth)
        totals = _measures(moved.exposures, moved.discounts, band).sum(-1) + jumps
        return totals, moving(whole) if keeps_paths else None

    arrays = chunks.map_given(on_chunk, book, found)
    totals, kept = jax.tree.map(only_derivative, arrays)
    return totals.sum(0), kept


def _measures(exposures: Array, discounts: Array, band: Band) -> Float[Array, "3 ..."]:
    """The discounted positive and negative parts, and the rise through the quantile's band."""
    signed = discounts * jnp.maximum(exposures, 0), discounts * jnp.minimum(exposures, 0)
    return jnp.stack([*signed, band.width * band.rise(exposures)])


def _jumps(held: Holdings, book: NettingSet, found: Valued, band: Band) -> Totals:
    """A share that moves, as a boundary does, takes its path all the way to another exposure."""
    fixed, times = stop_gradient(held), book.times
    # A contract that has ended is one more kind of holding, and is worth nothing.
    shares = jnp.concatenate([held.shares, -held.shares.sum(0, keepdims=True)])
    gains = jnp.concatenate([fixed.worths, jnp.zeros_like(fixed.worths[:1])]) - fixed.value
    exposures = found.exposures + gains[:, :times]
    measures = _measures(exposures, found.discounts, band)
    weighted = measures * shares[:, :times]
    if book.collateral is not None:
        # A share that had moved by the margin call has changed the collateral too.
        called_for, values = book.collateral._called_for, found.values_at_calls
        more_held = called_for(values + gains[:, times:]) - called_for(values)
        secured = _measures(exposures - more_held, found.discounts, band)
        weighted += (secured - measures) * shares[:, times:]
    return weighted.sum((1, 3))
