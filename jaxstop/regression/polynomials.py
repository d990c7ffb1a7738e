"""Products of orthonormal Hermite polynomials: their matrix, and sums of them without it."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..support.arrays import product, row_sum
from ..support.kernels import kernel

# A term lists (variable, degree) for its factors, by rising variable.
Term = tuple[tuple[int, int], ...]
Terms = tuple[Term, ...]

# A written-out sum runs near the processor's peak, but its compile time grows with its length.
MAX_UNROLLED_TERMS = 340


def count_terms(costs: Sequence[int], degree: int) -> int:
    """How many products have a total cost of at most `degree`, without listing them."""
    ways = [1] + [0] * degree
    for cost in costs:
        for total in range(cost, degree + 1):
            ways[total] += ways[total - cost]
    return sum(ways)


@functools.lru_cache(maxsize=64)
def list_terms(costs: tuple[int, ...], degree: int) -> Terms:
    """Those products, cheapest first, so that every prefix is a sensible smaller basis."""

    def extend(first: int, budget: int) -> Iterator[Term]:
        yield ()
        for variable in range(first, len(costs) if budget else 0):
            for power in range(1, budget // costs[variable] + 1):
                for rest in extend(variable + 1, budget - power * costs[variable]):
                    yield ((variable, power), *rest)

    return tuple(sorted(extend(0, degree), key=lambda term: sum(costs[v] * p for v, p in term)))


def _hermite(points: Array, degree: int) -> list[Array]:
    """The probabilists' polynomials divided by sqrt(k!), for k from 0 to `degree`."""
    values = [jnp.ones_like(points), points]
    for k in range(1, degree):
        values.append((points * values[k] - math.sqrt(k) * values[k - 1]) * (k + 1) ** -0.5)
    return values[: degree + 1]


def _degree(terms: Terms) -> int:
    return max((power for term in terms for _, power in term), default=0)


def take(rows: Array, indices: Any) -> Array:
    return rows.at[np.asarray(indices)].get(mode="promise_in_bounds")


@functools.partial(jax.jit, static_argnums=0)
def design(
    terms: Terms, points: Float[Array, "variables *paths"], weight: Array | float = 1.0
) -> Float[Array, "terms *paths"]:
    table = jnp.concatenate(_hermite(points, _degree(terms)))

    def products(table: Array, terms: Sequence[Term]) -> Array:
        rows = [
            [power * len(points) + variable for variable, power in term] or [0] for term in terms
        ]
        columns = itertools.zip_longest(*rows, fillvalue=0)
        return functools.reduce(jnp.multiply, [take(table, column) for column in columns])

    if max(map(len, terms)) <= 2:
        return products(table, terms) * weight
    # Products over each half of the variables are few, and a term is one of each.
    middle = len(points) // 2
    halves = [
        [tuple(f for f in term if (f[0] < middle) == low) for term in terms]
        for low in (True, False)
    ]
    places = [{part: place for place, part in enumerate(dict.fromkeys(half))} for half in halves]
    tables = kernel(
        lambda table, weight: (
            products(table, list(places[0])) * weight,
            products(table, list(places[1])),
        ),
        table,
        weight,
    )
    left, right = (
        take(rows, [place[part] for part in half])
        for rows, place, half in zip(tables, places, halves, strict=True)
    )
    return left * right


def by_region(values: Array, inside: Bool[Array, "*paths"] | None, like: Array) -> Array:
    """From (regions, rows) to each path's own rows; the last region is the one inside."""
    values = values.reshape(values.shape + (1,) * (like.ndim - 1))
    return values[0] if inside is None else jnp.where(inside, values[1], values[0])


def combine(coefficients: Array, matrix: Array, inside: Bool[Array, "*paths"] | None) -> Array:
    sums = product(coefficients, matrix)
    return sums[0] if inside is None else jnp.where(inside, sums[1], sums[0])


@functools.partial(jax.jit, static_argnums=0)
def evaluate(
    terms: Terms,
    coefficients: Float[Array, "regions outputs terms"],
    points: Float[Array, "variables *paths"],
    inside: Bool[Array, "*paths"] | None,
) -> Float[Array, "outputs *paths"]:
    if len(terms) > MAX_UNROLLED_TERMS:
        return combine(coefficients, design(terms, points), inside)
    return _unrolled(terms, coefficients, points, inside)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unrolled(terms: Terms, coefficients: Array, points: Array, inside: Array | None) -> Array:
    def nested_sum(coefficients: Array, points: Array, inside: Array | None) -> Array:
        tables = [_hermite(row, _degree(terms)) for row in points]
        columns = jnp.unstack(coefficients, axis=-1)

        def total(entries: list[tuple[Term, Array]]) -> Array:
            groups: dict[tuple[int, int], list[tuple[Term, Array]]] = {}
            parts = [by_region(column, inside, points) for term, column in entries if not term]
            for term, column in entries:
                if term:
                    groups.setdefault(term[0], []).append((term[1:], column))
            parts += [tables[v][power] * total(group) for (v, power), group in groups.items()]
            return functools.reduce(jnp.add, parts)

        sums = total(list(zip(terms, columns, strict=True)))
        return jnp.broadcast_to(sums, (coefficients.shape[1], *points.shape[1:]))

    return kernel(nested_sum, coefficients, points, inside)


def _unrolled_tangent(terms: Terms, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A derivative is a shorter sum in the same basis, far cheaper than autodiff's."""
    coefficients, points, inside = primals
    value = _unrolled(terms, *primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        tangent += _unrolled(terms, tangents[0], points, inside)
    if len(terms) > 1 and not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
        lower, sources, scales = _derivatives(terms, len(points))
        slopes = jnp.swapaxes(coefficients[:, :, sources] * scales.astype(points.dtype), 1, 2)
        slopes = _unrolled(lower, slopes.reshape(len(slopes), -1, len(lower)), points, inside)
        tangent += row_sum(slopes.reshape(len(points), *value.shape) * tangents[1][:, None])
    return value, tangent


_unrolled.defjvp(_unrolled_tangent, symbolic_zeros=True)


def _derivatives(terms: Terms, variables: int) -> tuple[Terms, np.ndarray, np.ndarray]:
    """The terms of all derivatives, and for each variable the source and factor of each."""

    def lowered(term: Term, variable: int) -> Term:
        return tuple((v, p - (v == variable)) for v, p in term if (v, p) != (variable, 1))

    entries = [
        (lowered(term, variable), variable, source, power)
        for source, term in enumerate(terms)
        for variable, power in term
    ]
    places = {term: place for place, term in enumerate(dict.fromkeys(e[0] for e in entries))}
    sources, scales = np.zeros((variables, len(places)), int), np.zeros((variables, len(places)))
    for term, variable, source, power in entries:
        sources[variable, places[term]], scales[variable, places[term]] = source, math.sqrt(power)
    return tuple(places), sources, scales
