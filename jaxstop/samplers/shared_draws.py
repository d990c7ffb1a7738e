"""One Brownian motion for a whole book, of which each contract draws only what it needs.

The book's times are bisected again and again. Each node of that tree owns a few dimensions of the
sampler, and fixes the motion at its middle given its ends: Lévy's construction. A time depends on
the nodes above it alone, so a contract's work does not grow with the dates of the others.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..backend.chunks import Batch
from ..backend.loops import fold
from ..support.arrays import namespace, pick, put
from ..support.host import distinct, numpy_unless_traced
from ..support.maths import safe_divide, safe_sqrt
from ..support.types import EitherArray, Index
from .draws import Draws, Noise

# All books of up to 2^7 times share their programs.
_LEAST_DEPTH = 7


class Branch(eqx.Module):
    """The nodes above one contract's times, parents first. Row 0 is today, and then come theirs."""

    numbers: Int[Array, " nodes"]  # places in the whole tree, level by level
    neighbours: Int[Array, "nodes 2"]  # the rows at its ends
    weights: Float[Array, "nodes 3"]  # of those rows, and of its own draw
    count: Int[Array, ""]  # of the nodes that are no padding
    rows: Int[Array, " today_and_steps"]  # at which the contract's steps end
    inverse_deviations: Float[Array, " steps"]
    depth: int = eqx.field(static=True)


class SharedDraws(Draws):
    """Every step's normals are the scaled increments of the book's motion."""

    branch: Branch = eqx.field(kw_only=True)

    def by_step(self, batch: Batch, first: int, steps: int, substeps: int, factors: int) -> Noise:
        branch, end = self.branch, factors << self.branch.depth

        def bisect(motion: Array, node: Index) -> Array:
            number, ends, weights = pick((branch.numbers, branch.neighbours, branch.weights), node)
            normals = self.sampler.normals(self.seed, batch, number * factors, factors, end)
            before, after = pick(motion, ends[0]), pick(motion, ends[1])
            middle = weights[0] * before + weights[1] * after + weights[2] * normals
            return put(motion, node + 1, middle)

        nodes = len(branch.numbers)
        motion = fold(bisect, jnp.zeros((nodes + 1, factors, batch.size)), branch.count, nodes)
        by_date = branch.rows[:-1], branch.rows[1:], branch.inverse_deviations

        def noise(date: Index) -> Array:
            starts, ends, scales = pick([x.reshape(steps, substeps) for x in by_date], date)
            return (motion[ends] - motion[starts]) * scales[:, None, None]

        return noise


def branches(step_ends: Sequence[Float[Array, " _"]]) -> list[Branch]:
    """For each contract, from the times at which its steps end."""
    times, count = distinct(step_ends)
    depth = max((len(times) - 1).bit_length(), _LEAST_DEPTH)
    return [_branch(times, count, ends, depth) for ends in step_ends]


@numpy_unless_traced
def _branch(times: EitherArray, count: EitherArray, ends: EitherArray, depth: int) -> Branch:
    xp = namespace(times, count, ends)
    places = xp.searchsorted(times, ends) + 1
    numbers, low, middle, high, is_real = _ancestors(places, count, depth)
    times = xp.pad(times, (1, 0))
    row_at = xp.where(is_real, middle, len(times))
    order = xp.argsort(row_at)

    def rows(places: EitherArray) -> Array:
        return xp.where(places > 0, order[xp.searchsorted(row_at[order], places)] + 1, 0)

    # The root has only today beside it.
    before, after = times[middle] - times[low], times[high] - times[middle]
    share = xp.where(numbers > 0, safe_divide(before, before + after), 0)
    weights = xp.stack([1 - share, share, safe_sqrt(before * (1 - share))], 1)
    scales = safe_divide(1.0, safe_sqrt(xp.diff(ends, prepend=0)))
    neighbours = xp.stack([rows(low), rows(high)], 1)
    own = rows(xp.pad(places, (1, 0)))
    return Branch(xp.asarray(numbers), neighbours, weights, is_real.sum(), own, scales, depth)


def _ancestors(places: EitherArray, last: EitherArray, depth: int) -> tuple[EitherArray, ...]:
    """The nodes above these places: their numbers, three places each, and which are no padding."""
    xp = namespace(places, last)
    low, high, number = 0 * places, 0 * places + last, 0 * places + 1
    visits = [xp.stack([low, low, high, high])]
    for _ in range(depth):
        middle, is_found = (low + high) // 2, (places == low) | (places == high)
        visits.append(xp.where(is_found, visits[0], xp.stack([number, low, middle, high])))
        is_later = places > middle
        low, high = xp.where(is_later, middle, low), xp.where(is_later, high, middle)
        number = 2 * number + is_later
    nodes = xp.concatenate(visits, 1)
    nodes = nodes[:, xp.argsort(nodes[0])]
    is_new = xp.diff(nodes[0], prepend=-1) > 0
    # A level holds no more nodes than it has room for, or than there are places.
    most = 1 + sum(min(1 << level, len(places)) for level in range(depth))
    kept = xp.argsort(~is_new, stable=True)[:most]
    return *nodes[:, kept], is_new[kept]
