"""Share the expected positive exposure out among the contracts.

On each path with an exposure, a contract's part is its value less its share of the collateral. That
share is in proportion to its value at the margin call.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...backend.chunks import Batch, Chunks
from ...backend.compilation import compiled
from ...support.maths import safe_divide
from .netted_flows import CouponWeights, Watched
from .netting_set import NettingSet, Valued
from .position import Position
from .scenarios import OwnPaths


@compiled
def contributions(
    book: NettingSet,
    coupons: Sequence[CouponWeights],
    found: Valued,
    chunks: Chunks,
    contracts: int,
) -> Float[Array, "replicates contracts times"]:
    """Totals over the paths of each replicate."""

    def by_time(watched: Array) -> Array:
        """What a margin call takes off belongs to the time that follows it."""
        return watched.reshape(-1, book.times, *watched.shape[1:]).sum(0)

    def on_chunk(batch: Batch, found: Valued) -> PyTree:
        scenarios, weights = book.generator(batch), _weights(book, found)

        def add(parts: Array, position: Position, paths: OwnPaths) -> Array:
            values, _ = position.follow(paths)
            return parts.at[position.owner].add(by_time(jnp.sum(weights * values, 1)))

        parts = book.add_positions(scenarios, add, jnp.zeros((contracts, book.times)))
        worths = [
            x.weighted_worths(scenarios, book.watched, book.steps, weights) for x in book.flows
        ]
        whole = jnp.sum(found.discounts * jnp.maximum(found.exposures, 0), 1)
        return parts, jax.tree.map(by_time, worths), whole

    def with_linear_parts(replicate: PyTree) -> Array:
        parts, worths = replicate
        for own, (on_dates, on_deposit) in zip(coupons, worths, strict=True):
            starts, ends = own.buckets.date_places.T
            deposited = on_dates.T[starts] + on_deposit.T[own.buckets.period_places]
            worth = own.deposits[:, None] * deposited + own.payments[:, None] * on_dates.T[ends]
            parts = parts.at[own.owners].add(worth)
        return parts

    parts, worths, whole = chunks.sum_by_replicate(on_chunk, found)
    return _adding_up_to(whole, lax.map(with_linear_parts, (parts, worths)))


def _weights(book: NettingSet, found: Valued) -> Watched:
    weights = jnp.where(found.exposures > 0, found.discounts, 0)
    if book.collateral is None:
        return weights
    values = found.values_at_calls
    # With no threshold all of any value is secured, and so is all of a value of 0.
    has_threshold = book.collateral.threshold > 0
    secured = jnp.where(has_threshold, safe_divide(book.collateral._called_for(values), values), 1)
    return jnp.concatenate([weights, -secured * weights])


def _adding_up_to(whole: Float[Array, "replicates times"], parts: Array) -> Array:
    """An independent amount and a minimum transfer belong to no contract. What they change is
    spread in proportion to the sizes of the parts, or evenly if those are all 0."""
    sizes = abs(parts.sum(0))
    sizes = jnp.where(sizes.any(0), sizes, 1)
    return parts + (whole - parts.sum(1))[:, None] * sizes / sizes.sum(0)
