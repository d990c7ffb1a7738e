"""The derivatives of an exposure, in one more pass over the scenarios."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...backend.chunks import Batch, Chunks
from ...backend.compilation import compiled
from ...backend.rows import row_sum
from ...support.arrays import stop_gradient
from ...support.derivatives import only_derivative
from ...support.types import EitherArray
from .netting_set import NettingSet, Valued
from .position import Holdings, Position
from .profiles import Band
from .scenarios import OwnPaths

# One for each of the `_measures`.
Totals = list[Float[Array, " times"]]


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
        start = linear, [jnp.zeros(book.times)] * 3, linear if keeps_paths else None
        smooth, jumps, whole = book.add_positions(scenarios, add, start)
        moved = moving(smooth)
        measures = _measures(moved.exposures, moved.discounts, band)
        totals = [own.sum(-1) + more for own, more in zip(measures, jumps, strict=True)]
        return totals, None if whole is None else moving(whole)

    arrays = chunks.map_given(on_chunk, book, found)
    totals, kept = jax.tree.map(only_derivative, arrays)
    return [own.sum(0) for own in totals], kept


def _measures(exposures: Array, discounts: Array, band: Band) -> tuple[EitherArray, ...]:
    """The discounted positive and negative parts, and the rise through the quantile's band.

    They are kept apart, so that a gradient computes only those that it needs.
    """
    signed = discounts * jnp.maximum(exposures, 0), discounts * jnp.minimum(exposures, 0)
    return *signed, band.width * band.rise(exposures)


def _jumps(held: Holdings, book: NettingSet, found: Valued, band: Band) -> Totals:
    """A share that moves, as a boundary does, takes its path all the way to another exposure."""
    fixed, times = stop_gradient(held), book.times

    def outcome(worth: Array) -> tuple[PyTree, PyTree]:
        """The measures if this were the contract's value; and what a margin call on it adds."""
        gain = worth - fixed.value
        exposures = found.exposures + gain[:times]
        measures = _measures(exposures, found.discounts, band)
        if book.collateral is None:
            return measures, None
        called_for, values = book.collateral._called_for, found.values_at_calls
        exposures -= called_for(values + gain[times:]) - called_for(values)
        return measures, _less(_measures(exposures, found.discounts, band), measures)

    # What one kind of holding gains is taken from the paths on which the contract has ended.
    later, at_calls = _less(jax.vmap(outcome)(fixed.worths), outcome(jnp.zeros_like(fixed.value)))
    totals = [jnp.sum(row_sum(gains * held.shares[:, :times]), -1) for gains in later]
    if at_calls is None:
        return totals
    more = [jnp.sum(row_sum(gains * held.shares[:, times:]), -1) for gains in at_calls]
    return list(map(jnp.add, totals, more))


def _less(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, first, second)
