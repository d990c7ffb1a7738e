"""The paper's M'Y for Hermite products, by the quickest way that the target has."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..support.maths import inner
from . import moments
from .device import has_classic_emitter
from .fusion import unfused
from .polynomials import MAX_UNROLLED_TERMS, Term, Terms, hermite_values, matrix, top_degree
from .tiles import sum_tiles

# Running sums that fit a processor's vector registers, beside their factors. A large basis then
# takes over eight passes, which is when XLA starts to share independent kernels among the cores.
_SUMS_IN_REGISTERS = 12
# Each of those sums runs over this many points at most, so that float32 does not drift.
_RUN = 4096


def project(
    terms: Terms, points: Float[Array, "variables paths"], weights: Float[Array, "rows paths"]
) -> Float[Array, "rows terms"]:
    """For each row of weights, the sum over points of weight times each product."""
    if len(weights) == 1 and has_classic_emitter() and len(terms) <= MAX_UNROLLED_TERMS:
        return _in_registers(terms, points, weights[0])[None]
    if len(weights) == 1 and moments.suits(terms):
        return moments.project(terms, points, weights[0])[None]
    return sum_tiles(lambda x, rows: inner(rows, matrix(terms, x)), len(terms), points, weights)


def _in_registers(terms: Terms, points: Array, weights: Array) -> Array:
    """A few passes over the points, each forming some products and summing them at once."""
    run = np.gcd(_RUN, points.shape[1])
    points, weights = points.reshape(len(points), -1, run), weights.reshape(-1, run)
    # Neighbours in this order share their first factors.
    ordered = sorted(terms)
    sums: dict[Term, Array] = {}
    for first in range(0, len(terms), _SUMS_IN_REGISTERS):
        group = ordered[first : first + _SUMS_IN_REGISTERS]
        totals = unfused(functools.partial(_sums, tuple(group)), points, weights)
        sums |= dict(zip(group, totals, strict=True))
    return jnp.stack([sums[term] for term in terms]).sum(-1)


def _sums(terms: Terms, points: Array, weights: Array) -> list[Array]:
    @functools.cache
    def values(variable: int) -> list[Array]:
        return hermite_values(points[variable], top_degree(terms))

    @functools.cache
    def product(term: Term) -> Array:
        if not term:
            return weights
        variable, degree = term[-1]
        return lax.mul(product(term[:-1]), values(variable)[degree])

    zeros = [np.zeros((), weights.dtype)] * len(terms)
    add = functools.partial(jax.tree.map, lax.add)
    return lax.reduce([product(term) for term in terms], zeros, add, (1,))
