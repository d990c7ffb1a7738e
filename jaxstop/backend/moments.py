"""Project on Hermite products through plain moments, which is quickest on a CPU.

A monomial is the product of two of half its degree, and those are few. So a moment costs two
loads and a multiply-add a point, and the basis is never written out. A fixed matrix then turns
moments into Hermite coefficients.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from ..support.maths import matmul
from .device import on_cpu
from .fusion import unfused
from .polynomials import Terms, take
from .tiles import sum_tiles_of_size

# Points in a tile: enough that a second core repays being woken.
_TILE = 2**14
# XLA has no fused multiply-and-reduce, so a block is folded: its strips are summed lane by lane.
_BLOCK, _STRIPS = 2048, 8
# The change of basis cancels about one digit in every five degrees, and is dense.
_MAX_DEGREE, _MAX_TERMS = 8, 512


def suits(terms: Terms) -> bool:
    degree = max(sum(power for _, power in term) for term in terms)
    return on_cpu() and degree <= _MAX_DEGREE and len(terms) <= _MAX_TERMS


def project(
    terms: Terms, points: Float[Array, "variables paths"], weights: Float[Array, " paths"]
) -> Float[Array, " terms"]:
    return sum_tiles_of_size(functools.partial(_project, terms), _TILE, (points, weights))


def _project(
    terms: Terms, points: Float[Array, "variables paths"], weights: Float[Array, " paths"]
) -> Float[Array, " terms"]:
    block = min(_BLOCK, len(weights))
    blocks = np.arange(len(weights) // block)[:, None]
    factors, left, right = _halves(terms)

    def half_products(table: Array) -> Array:
        columns = [take(table, (column * len(blocks) + blocks).ravel()) for column in factors.T]
        return functools.reduce(jnp.multiply, columns).reshape(-1, block // _STRIPS)

    table = jnp.concatenate([jnp.ones_like(weights)[None], weights[None], points])
    halves = unfused(half_products, table.reshape(-1, block))
    left, right = (((blocks * len(factors) + side) * _STRIPS).ravel() for side in (left, right))
    strips = [take(halves, left + strip) * take(halves, right + strip) for strip in range(_STRIPS)]
    folded = functools.reduce(jnp.add, strips)
    sums = matmul(folded, jnp.ones(block // _STRIPS)).reshape(len(blocks), -1).sum(0)
    return matmul(_to_hermite(terms).astype(sums.dtype), sums)


def _halves(terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table rows that multiply to each half, and each term's two halves.

    Row 0 of the table is ones and row 1 the weights, which go with the left half.
    """
    factors = [
        tuple(2 + variable for variable, power in term for _ in range(power)) for term in terms
    ]
    cut = max(map(len, factors)) // 2
    sides = [(1, *rows[:cut]) for rows in factors], [rows[cut:] for rows in factors]
    places = {half: place for place, half in enumerate(dict.fromkeys(sides[0] + sides[1]))}
    left, right = (np.array([places[half] for half in side]) for side in sides)
    return np.array(list(itertools.zip_longest(*places, fillvalue=0))).T, left, right


def _to_hermite(terms: Terms) -> np.ndarray:
    places = {term: place for place, term in enumerate(terms)}
    matrix = np.zeros((len(terms), len(terms)))
    for row, term in enumerate(terms):
        expansions = [
            [((variable, k), c / math.sqrt(math.factorial(power))) for k, c in _monomials(power)]
            for variable, power in term
        ]
        for choice in itertools.product(*expansions):
            monomial = tuple(factor for factor, _ in choice if factor[1])
            matrix[row, places[monomial]] = math.prod(c for _, c in choice)
    return matrix


@functools.cache
def _monomials(power: int) -> list[tuple[int, float]]:
    return [(k, float(c)) for k, c in enumerate(hermite_e.herme2poly([0] * power + [1])) if c]
