"""Cut each cell of a lattice into parts, on which kinks and jumps are resolved."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.arrays import real
from ..support.maths import matmul
from .lattice import Lattice, OnLattice, lagrange_weights

# A value between two nodes is a polynomial in this many nodes to each side.
_NEIGHBOURS = 3
_WINDOW = range(2 * _NEIGHBOURS + 1)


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
