"""The expectation of values on an even lattice, after a normal has been added to the coordinate."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.device import on_cpu
from ..backend.fusion import in_memory
from ..backend.loops import anywhere
from ..models.model import Jumps
from ..support.arrays import real
from ..support.maths import matmul, safe_sqrt
from ..support.settings import with_usual_promotion
from ..support.types import Scalar
from .lattice import Lattice, OnLattice

# In cells. The nodes cannot resolve a normal that is narrower.
_LEAST_DEVIATION = 1.1
# A kernel is cut off at this many standard deviations.
_CUT_OFF = 5.6
# In cells. The series that stands for a narrow normal has long tails.
_LEAST_REACH = 9
# Even on the longest step tolerated, more jumps than this have a chance below 1e-6.
_MOST_JUMPS = 12
# The sum over this many weights is written out. A longer one takes them in turns.
_BLOCK = 33


def convolve(
    values: OnLattice,
    lattice: Lattice,
    mean: Scalar,
    variance: Scalar,
    jumps: Jumps | None,
    reach: int,
) -> OnLattice:
    """The law is in cells. On a CPU, a step within `reach` of them takes a shorter sum."""

    def over(cells: int) -> OnLattice:
        offsets = np.arange(-cells, cells + 1, dtype=real())
        weights = _kernel(offsets, mean, variance, jumps)
        convolved = _convolved if on_cpu() else _convolved_on_accelerator
        return convolved(_extended(values, lattice, cells), weights)

    if jumps is not None or not on_cpu():
        return over(lattice.points)
    is_wide = anywhere(cells_needed(mean, variance) > reach + 0.5)
    return lax.cond(is_wide, lambda: over(lattice.points), lambda: over(reach))


def cells_needed(mean: Array, variance: Array) -> Array:
    return lax.stop_gradient(abs(mean) + _CUT_OFF * safe_sqrt(variance))


def reach_for(deviation: float) -> int:
    return max(math.ceil(_CUT_OFF * deviation), _LEAST_REACH)


def jump_mixture(jumps: Jumps | None, most: int = _MOST_JUMPS) -> tuple[Array, Array, Array]:
    """For each number of jumps: its chance, and the mean and the variance that it adds."""
    if jumps is None:
        return jnp.ones(1), jnp.zeros(1), jnp.zeros(1)
    counts = np.arange(most + 1, dtype=real())
    # Whole powers, so that the derivative holds at an intensity of 0.
    chances = jnp.stack(
        [jumps.expected**count / math.factorial(count) for count in range(most + 1)]
    )
    return chances / chances.sum(), counts * jumps.mean, counts * jumps.variance


def _kernel(offsets: np.ndarray, mean: Scalar, variance: Scalar, jumps: Jumps | None) -> Array:
    chances, means, variances = (part[:, None] for part in jump_mixture(jumps))
    weights = jnp.sum(chances * _density(offsets - mean - means, variance + variances), 0)
    return in_memory(weights / weights.sum())


def _density(offsets: Array, variance: Array) -> Array:
    """The normal density, up to a constant factor.

    One that is too narrow is written as Gram and Charlier's series about a wider one. That has the
    same first seven moments, and so integrates any smooth function alike.
    """
    resolved = jnp.where(variance < _LEAST_DEVIATION**2, _LEAST_DEVIATION**2, variance)
    excess, squares = (variance / resolved - 1) / 2, offsets**2 / resolved
    second = squares - 1
    fourth = (squares - 6) * squares + 3
    sixth = ((squares - 15) * squares + 45) * squares - 15
    series = 1 + excess * (second + excess / 2 * (fourth + excess / 3 * sixth))
    return jnp.exp(-squares / 2) * lax.rsqrt(resolved) * series


def _extended(values: OnLattice, lattice: Lattice, cells: int) -> Float[Array, "rows nodes"]:
    """The values, with this many more at each end."""
    outward = np.arange(1, cells + 1, dtype=real())
    below, above = lattice.nodes[0] - outward[::-1], lattice.nodes[-1] + outward
    changes = lattice.beyond(values, lattice.prices(np.append(below, above)))
    ends = in_memory((values[:, :1] + changes[:, :cells], values[:, -1:] + changes[:, cells:]))
    return in_memory(jnp.concatenate([ends[0], values, ends[1]], 1))


def _convolved_on_accelerator(values: Float[Array, "rows nodes"], weights: Array) -> OnLattice:
    """XLA's own convolution, which on a CPU is many times slower than the sum written out."""
    exactly = lax.Precision.HIGHEST
    return lax.conv(values[:, None], weights[None, None], (1,), "VALID", exactly)[:, 0]


@jax.custom_jvp
def _convolved(values: Float[Array, "rows nodes"], weights: Array) -> OnLattice:
    """The weighted sum of each run of values."""
    return _weighted_runs(values, weights)


@_convolved.defjvp
@with_usual_promotion
def _convolved_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """As products of matrices. Reverse mode would compile a sum for each weight, and a copy."""
    (values, weights), (of_values, of_weights) = primals, tangents
    result = _convolved(values, weights)
    runs = jnp.arange(len(weights))[:, None] + jnp.arange(result.shape[1])
    windows = values.T.at[runs].get(mode="promise_in_bounds")
    return result, _weighted_runs(of_values, weights) + matmul(of_weights, windows).T


def _weighted_runs(values: Float[Array, "rows nodes"], weights: Array) -> OnLattice:
    points, block = values.shape[1] - len(weights) + 1, min(len(weights), _BLOCK)

    def over_block(values: Array, weights: Array) -> OnLattice:
        terms = (weights[tap] * values[:, tap : tap + points] for tap in range(block))
        return functools.reduce(operator.add, terms)

    if len(weights) == block:
        return over_block(values, weights)
    spare = -len(weights) % block
    values, blocks = jnp.pad(values, ((0, 0), (0, spare))), jnp.pad(weights, (0, spare))

    def add(total: OnLattice, first: Array) -> tuple[OnLattice, None]:
        window = lax.dynamic_slice_in_dim(values, first, points + block - 1, 1)
        return total + over_block(
            *in_memory((window, lax.dynamic_slice_in_dim(blocks, first, block)))
        ), None

    return lax.scan(add, jnp.zeros((len(values), points)), jnp.arange(0, len(blocks), block))[0]
