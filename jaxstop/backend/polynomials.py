"""Products of orthonormal Hermite polynomials: their matrix, and sums of them without it."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from ..support.maths import by_row, matmul
from ..support.settings import with_usual_promotion
from .fusion import in_memory, unfused

# A term lists (variable, degree) for its factors, by rising variable.
Term = tuple[tuple[int, int], ...]
Terms = tuple[Term, ...]
Item = TypeVar("Item")

# A written-out sum runs near the processor's peak, but its compile time grows with its length.
MAX_UNROLLED_TERMS = 340
# With more outputs, a product with the matrix is quicker, since they share it.
_MOST_UNROLLED_OUTPUTS = 6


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


def hermite_values(points: Array, degree: int) -> list[Array]:
    """The probabilists' polynomials divided by sqrt(k!), for k from 0 to `degree`."""
    values = [jnp.ones_like(points), points]
    for k in range(1, degree):
        ahead, behind = (np.array(x / math.sqrt(k + 1), points.dtype) for x in (1, math.sqrt(k)))
        scaled = lax.mul(lax.mul(points, ahead), values[k])
        values.append(lax.sub(scaled, lax.mul(values[k - 1], behind)))
    return values[: degree + 1]


def top_degree(terms: Terms) -> int:
    return max((power for term in terms for _, power in term), default=0)


def take(rows: Array, indices: Sequence[int] | np.ndarray) -> Array:
    numbers = lax.GatherDimensionNumbers(tuple(range(1, rows.ndim)), (0,), (0,))
    starts = np.array(indices, np.int32)[:, None]
    return lax.gather(rows, starts, numbers, (1, *rows.shape[1:]), mode="promise_in_bounds")


@functools.partial(jax.jit, static_argnums=0)
def matrix(
    terms: Terms, points: Float[Array, "variables *paths"], weight: Array | float = 1.0
) -> Float[Array, "terms *paths"]:
    if max(map(len, terms)) <= 1:
        return _factors([term[0] if term else (0, 0) for term in terms], points) * weight
    # The first factor is the constant, which pads short terms.
    factors = _places([(0, 0), *(factor for term in terms for factor in term)])
    table = unfused(functools.partial(_factors, list(factors)), points)

    def products(table: Array, terms: Iterable[Term]) -> Array:
        rows = [[factors[factor] for factor in term] or [0] for term in terms]
        columns = itertools.zip_longest(*rows, fillvalue=0)
        return functools.reduce(jnp.multiply, [take(table, column) for column in columns])

    if max(map(len, terms)) <= 2:
        return products(table, terms) * weight
    # Products over each half of the variables are few, and a term is one of each.
    middle = len(points) // 2
    low = [tuple(factor for factor in term if factor[0] < middle) for term in terms]
    high = [tuple(factor for factor in term if factor[0] >= middle) for term in terms]
    low_places, high_places = _places(low), _places(high)
    low_table, high_table = unfused(
        lambda table, weight: (products(table, low_places) * weight, products(table, high_places)),
        table,
        weight,
    )
    left = take(low_table, [low_places[half] for half in low])
    return left * take(high_table, [high_places[half] for half in high])


def _places(items: Iterable[Item]) -> dict[Item, int]:
    """The distinct items, numbered in order."""
    return {item: place for place, item in enumerate(dict.fromkeys(items))}


def _factors(factors: list[tuple[int, int]], points: Array) -> Float[Array, "factors *paths"]:
    """The polynomial of each (variable, degree), as a product over its pairs of opposite roots.

    Unlike the recurrence, that is one formula for all rows, and so one kernel.
    """
    variables, degrees = np.array(factors).T
    x = take(points, variables)

    def column(values: Sequence[float] | np.ndarray) -> np.ndarray:
        return by_row(np.asarray(values, x.dtype), x)

    norms = column([math.factorial(degree) ** -0.5 for degree in degrees])
    rows = norms * (column(degrees % 2) * x + column(1 - degrees % 2))
    for pair in range(degrees.max() // 2):
        has_pair = degrees // 2 > pair
        roots = [_roots(int(degree))[pair] if degree // 2 > pair else 0 for degree in degrees]
        rows *= column(has_pair) * x**2 + column(np.where(has_pair, -np.square(roots), 1))
    return rows


@functools.cache
def _roots(degree: int) -> np.ndarray:
    """The lowest first."""
    return hermite_e.hermegauss(degree)[0]


def spread(values: Float[Array, "... entries"], paths: tuple[int, ...]) -> list[Array]:
    """Each entry on every path, in few operations since a large basis has many entries."""
    leading = values.shape[:-1]
    shape, axes = (*leading, *paths), tuple(range(len(leading)))
    return [lax.broadcast_in_dim(entry, shape, axes) for entry in jnp.unstack(values, axis=-1)]


@functools.partial(jax.jit, static_argnums=0)
def evaluate(
    terms: Terms,
    coefficients: Float[Array, "regions outputs terms"],
    points: Sequence[Float[Array, "regions *paths"]],
) -> Float[Array, "regions outputs *paths"]:
    """Sums of the products, for each region at its own points.

    The variables come as a list, since XLA would write out a stack of their derivatives.
    """
    if len(terms) > MAX_UNROLLED_TERMS or coefficients.shape[1] > _MOST_UNROLLED_OUTPUTS:
        return jax.vmap(matmul, (0, 1))(coefficients, matrix(terms, jnp.stack(points)))
    return _unrolled(terms, coefficients, points)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unrolled(terms: Terms, coefficients: Array, points: Sequence[Array]) -> Array:
    paths = points[0].shape[1:]
    rows = [jnp.broadcast_to(row[:, None], (*coefficients.shape[:2], *paths)) for row in points]
    tables = [hermite_values(row, top_degree(terms)) for row in rows]
    coefficient = dict(zip(terms, spread(coefficients, paths), strict=True))

    def total(prefix: Term, rests: list[Term]) -> Array:
        """The sum of the terms that start with `prefix`, with that taken out as a factor."""
        parts = [coefficient[prefix]] if () in rests else []
        for variable, degree in _places(rest[0] for rest in rests if rest):
            followers = [rest[1:] for rest in rests if rest[:1] == ((variable, degree),)]
            inner_sum = total((*prefix, (variable, degree)), followers)
            parts.append(lax.mul(tables[variable][degree], inner_sum))
        return functools.reduce(lax.add, parts)

    return total((), list(terms))


@with_usual_promotion
def _unrolled_tangent(terms: Terms, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A derivative is a shorter sum in the same basis, far cheaper than autodiff's."""
    coefficients, points = primals
    value = _unrolled(terms, *primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        tangent += _unrolled(terms, tangents[0], points)
    for variable, change in enumerate(tangents[1]):
        lower, sources, scales = _derivative(terms, variable)
        if lower and not isinstance(change, jax.custom_derivatives.SymbolicZero):
            slopes = coefficients[:, :, sources] * scales.astype(value.dtype)
            tangent += in_memory(_unrolled(lower, slopes, points)) * change[:, None]
    return value, tangent


_unrolled.defjvp(_unrolled_tangent, symbolic_zeros=True)


def _derivative(terms: Terms, variable: int) -> tuple[Terms, np.ndarray, np.ndarray]:
    """The terms of the derivative in a variable, and the source and the factor of each."""
    sources = [place for place, term in enumerate(terms) if variable in dict(term)]
    lower = tuple(
        tuple((v, p - (v == variable)) for v, p in terms[source] if (v, p) != (variable, 1))
        for source in sources
    )
    return lower, np.array(sources), np.sqrt([dict(terms[source])[variable] for source in sources])
