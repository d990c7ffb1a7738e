"""The Bellman step on a lattice.

The next thing done to its values is a sum against a smooth density. Such a sum is all but exact
for smooth values, and a choice makes a kink. So the nodes next to one are changed by what the sum
would miss there.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.fusion import in_memory
from ..contracts.terms import Date, Terms
from ..core.bellman import Decision, bellman
from ..payoffs.payoff import Payoff
from ..support.arrays import real, stop_gradient
from ..support.maths import clip, matmul, safe_divide
from ..support.types import Scalar
from .lattice import Lattice, OnLattice, lagrange_weights

# A value between two nodes is a polynomial in this many nodes to each side.
_NEIGHBOURS = 3
_WINDOW = range(2 * _NEIGHBOURS + 1)
# Of a kink's size, what goes to each node beyond the two next to it.
_OUTER_SHARE = 1 / 480
# Today, holding on must win by this many roundings. Else its gamma would be that of the rounding.
_TIE_ROUNDINGS = 16


def decide(
    terms: Terms,
    date: Date,
    time: Scalar,
    lattice: Lattice,
    continuation: OnLattice,
    parts: int,
    kinks_move: bool,
) -> OnLattice:
    """By how much each mode, and in a last row the European, gains on arriving on this date.

    Amounts that may have kinks or jumps of their own are read on an odd number of `parts` a cell.
    """
    cells, later = split(lattice, continuation, parts)
    decision, alive = choice(terms, date, time, lattice, cells, later[:-1])
    gains = decision.realised(later[:-1]) - later[:-1]
    kinked = decision if kinks_move else stop_gradient(decision)
    gains += _kink_corrections(kinked, terms.issuer_decides)
    gains = in_memory(gains)
    on_holding = decision.actions[0].worth(jnp.zeros_like(later[:-1]))
    european = jnp.where(date.is_last, gains[:1], on_holding[:1])
    gains = jnp.concatenate([gains, in_memory(european * terms.has_european)])
    if alive is not None:
        gains = alive * gains - (1 - alive) * later
    return joined(gains, parts)


def choice(
    terms: Terms, date: Date, time: Scalar, lattice: Lattice, cells: np.ndarray, later: Array
) -> tuple[Decision, Array | None]:
    """The decision at each of some evenly spaced places, and the share that a barrier spares."""
    prices = lattice.prices(cells)
    amounts = terms.smooth_amounts(time, prices[None], prices[None][:0])
    amounts = in_memory(tuple(jnp.broadcast_to(amount, prices.shape) for amount in amounts))
    tie = jnp.where(time == 0, _TIE_ROUNDINGS * jnp.finfo(later.dtype).eps, 0) * abs(later)
    holding_bonus = lax.stop_gradient(tie if terms.issuer_decides else -tie)
    decision = bellman(terms.actions(date, amounts), later, terms.issuer_decides, holding_bonus)
    return decision, _alive(terms.payoff, lattice, cells)


def _alive(payoff: Payoff, lattice: Lattice, cells: np.ndarray) -> Array | None:
    dated, watched = payoff.dated_barriers(), payoff.continuous_barriers()
    if not (dated or watched):
        return None
    prices, half = lattice.prices(cells), lattice.points / len(cells) / 2
    alive, widths = jnp.ones(()), lattice.prices(cells + half) - lattice.prices(cells - half)
    for side, level in dated.items():
        distances = side * (level - prices)
        alive *= jnp.where(
            widths > 0, clip(safe_divide(distances, widths) + 0.5, 0, 1), distances > 0
        )
    for side, level in watched.items():
        alive *= side * (level - prices) > 0
    return alive


def _kink_corrections(decision: Decision, issuer_decides: bool) -> Array:
    """For each action, where it starts to win and no later one wins there."""
    total, is_free = jnp.zeros(()), jnp.array(True)
    has_rival = jnp.broadcast_to(decision.actions[0].allowed, decision.value.shape)
    rivals = [has_rival := has_rival | action.allowed for action in decision.actions[:-1]]
    contests = zip(decision.actions[1:], rivals, decision.comparisons, strict=True)
    for action, has_rival, comparison in reversed(list(contests)):
        total += jnp.where(is_free & has_rival & action.allowed, _missed(comparison.margin), 0)
        is_free &= ~comparison.wins
    return -total if issuer_decides else total


def _missed(margins: Float[Array, "rows nodes"]) -> Float[Array, "rows nodes"]:
    """What a sum of max(margin, 0) misses at each root, by Euler and Maclaurin's formula.

    Its first two terms weigh the density and the density's slope, so two nodes can carry them.
    """
    edge = jnp.zeros((len(margins), 3))
    padded = in_memory(jnp.concatenate([edge, in_memory(margins), edge], 1))
    outer_left, left, right, outer_right = _four_shifts(padded)
    # The cells at the ends lack a neighbour, and are left alone.
    is_inner = np.pad(np.ones(margins.shape[1] - 3, bool), 3)
    has_root, rise = is_inner & ((left > 0) != (right > 0)), right - left
    inverse = jnp.where(has_root, 1 / jnp.where(has_root, rise, 1), 0)
    # Across a cell the margin is its rise times x - linear_root + bend x (x - 1) / 2.
    linear_root = -left * inverse
    bend = clip((outer_left - left - right + outer_right) * inverse / 2, -1, 1)
    skew = bend * (linear_root - 0.5)
    root = linear_root + bend * linear_root * (1 - linear_root) * (1 - skew + skew**2) / 2
    slope = 1 + bend * (root - 0.5)
    # While `inverse` is still needed, XLA cannot overwrite it, which would undo its vectorising.
    size = jnp.where(inverse != 0, abs(rise), 0)
    second, third = root * (root - 1) + 1 / 6, root * (root - 1) * (root - 0.5)  # Bernoulli's
    mass = second * slope / 2 - third * bend / 6
    on_right = mass * root - third * slope / 3
    # What that leaves of the third term is added as its mean over all places of the root.
    twist = ((outer_right - outer_left) * inverse - 3) / 720 - _OUTER_SHARE
    on_left, on_right = in_memory((size * (mass - on_right + twist), size * (on_right + twist)))
    # Node n is the outer right of cell n, the right of n + 1, the left of n + 2, and so on.
    outer = _four_shifts(_OUTER_SHARE * size)
    return outer[0] + _four_shifts(on_right)[1] + _four_shifts(on_left)[2] + outer[3]


def _four_shifts(rows: Array) -> list[Array]:
    return [rows[:, first : rows.shape[1] - 3 + first] for first in range(4)]


def split(lattice: Lattice, values: OnLattice, parts: int) -> tuple[np.ndarray, Array]:
    """The middle of each part of each cell, and the values there."""
    if parts == 1:
        return lattice.nodes, values
    padded = jnp.pad(values, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), "edge")
    windows = jnp.stack([padded[:, first : first + lattice.points] for first in _WINDOW], -1)
    cells = np.clip(lattice.nodes[:, None] + _places(parts), *lattice.nodes[[0, -1]])
    return cells.ravel(), matmul(windows, _shares(parts)).reshape(len(values), -1)


def joined(values: Array, parts: int) -> OnLattice:
    """Values on the nodes that have the same sum against a smooth density as these on the parts."""
    if parts == 1:
        return values
    by_cell = values.reshape(len(values), -1, parts)
    shared, points = matmul(by_cell, _shares(parts).T / parts), by_cell.shape[1]
    shared = jnp.pad(shared, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS), (0, 0)))
    total = sum(shared[:, first : first + points, -1 - first] for first in _WINDOW)
    # A node near an end lacks the neighbours for that, and keeps its own value.
    from_end = np.minimum(np.arange(points), np.arange(points)[::-1])
    return jnp.where(from_end < 2 * _NEIGHBOURS, by_cell[..., parts // 2], total)


def _places(parts: int) -> np.ndarray:
    return (np.arange(parts, dtype=real()) - parts // 2) / parts


def _shares(parts: int) -> np.ndarray:
    """The weight of each node of a window in the value on each part of its middle cell."""
    return lagrange_weights(_places(parts) + _NEIGHBOURS, len(_WINDOW))
