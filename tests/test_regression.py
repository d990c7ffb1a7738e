import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss

import jaxstop as js
from jaxstop.backend.compilation import compiled
from jaxstop.backend.rows import largest_rows

from .common import KEY, unoptimised


def normals(*shape):
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape), jnp.float32)


@pytest.mark.parametrize(("features", "degree", "count"), [(1, 8, 9), (2, 5, 21), (5, 4, 126)])
def test_hermite_is_orthonormal_by_quadrature(features, degree, count):
    nodes, weights = hermegauss(degree + 1)
    points = np.array(list(itertools.product(nodes, repeat=features)))
    masses = np.prod(list(itertools.product(weights / weights.sum(), repeat=features)), 1)
    design = np.asarray(js.Hermite(degree=degree).matrix(jnp.asarray(points.T)), float)
    np.testing.assert_allclose((design * masses) @ design.T, np.eye(count), atol=2e-5)


@pytest.mark.parametrize(
    ("basis", "inputs"),
    [
        (js.Hermite(degree=0), 2),
        (js.Hermite(degree=8), 1),
        (js.Hermite(degree=5, payoff=True, costs=(1, 2)), 4),
        (js.Hermite(degree=3), 12),
    ],
)
@unoptimised
def test_fast_kernels_agree_with_the_basis_matrix(basis, inputs):
    points, weights = normals(inputs, 4096), normals(1, 4096) ** 2
    design = np.asarray(basis.matrix(points), float)
    assert len(design) == basis.count(inputs - basis.payoff)
    coefficients, inside = normals(2, 1, len(design)), points[0] > 0

    def direct(points):
        sums = coefficients @ basis.matrix(points)
        return jnp.where(inside, sums[1], sums[0]).sum()

    def fast(points):
        sums = basis.evaluate(coefficients, list(jnp.stack([points, points], 1)))
        return jnp.where(inside, sums[1], sums[0]).sum()

    ours, theirs = (jax.jit(jax.value_and_grad(total))(points) for total in (fast, direct))
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-3, atol=1e-3)
    # A program that stands alone may project in another way than one inside a caller's.
    for compiler in (jax.jit, compiled):
        projected = compiler(lambda *arrays: basis.project(*arrays))(points, weights) / 4096
        np.testing.assert_allclose(projected, np.asarray(weights) @ design.T / 4096, atol=1e-4)


@pytest.mark.parametrize(("assets", "count"), [(1, 1), (5, 5), (9, 4), (70, 5)])
def test_largest_rows_match_a_sort_with_ties(assets, count):
    rows = normals(assets, 64).round(1)
    expected = -np.sort(-np.asarray(rows), 0)[:count]
    np.testing.assert_array_equal(jax.jit(largest_rows, static_argnums=1)(rows, count), expected)


def test_each_rank_follows_its_asset_under_grad():
    slopes = jax.jacrev(largest_rows)(jnp.array([1.0, 5.0, 3.0]), 2)
    np.testing.assert_array_equal(slopes, [[0, 1, 0], [0, 0, 1]])


def test_features_put_the_rest_of_the_state_first():
    prices, rest = jnp.array([[3.0], [1.0], [2.0]]), jnp.array([[7.0]])
    smallest = js.Smallest(count=2, log=False)(jnp.zeros(()), prices, rest)
    basket = js.Underlying(js.BasketPut(1.0))(jnp.zeros(()), prices, rest)
    np.testing.assert_allclose(smallest[:, 0], [7, 1, 2])
    np.testing.assert_allclose(basket[:, 0], [7, 2])


def powers(x):
    return x[0] ** jnp.arange(3)


NORMAL = js.Normal(mean=0.0, std=1.0)
POWERS_GRAM = [[1, 0, 1], [0, 1, 0], [1, 0, 3]]


@pytest.mark.parametrize(
    ("basis", "regression"),
    [
        (js.Hermite(degree=2), js.PseudoRegression(NORMAL)),
        (js.Hermite(degree=2), None),
        (powers, js.PseudoRegression(NORMAL, gram=POWERS_GRAM)),
        (powers, js.PseudoRegression(NORMAL)),
    ],
)
def test_conditional_expectation_finds_the_mean(basis, regression):
    x = NORMAL.sample(KEY, paths=200_001)[:, 0]
    fitted = js.conditional_expectation(
        x, 1 + x**2 + normals(len(x)), basis=basis, regression=regression
    )
    np.testing.assert_allclose(fitted([-1.0, 0.0, 1.5]), [2, 1, 3.25], atol=0.06)


def test_pseudo_regression_is_the_printed_average_and_residual_passes_solve_least_squares():
    measure, basis = js.LogNormal(mean=[4.0, 5.0], std=0.3), js.Hermite(degree=2)
    x = measure.sample(KEY, paths=3000)
    y, design = (
        np.asarray(x.max(1)),
        np.asarray(basis.matrix((jnp.log(x.T) - measure.mean[:, None]) / 0.3)),
    )
    printed, refined = (
        js.conditional_expectation(
            x, y, basis=basis, regression=js.PseudoRegression(measure, residual_passes=passes)
        ).coefficients
        for passes in (0, 12)
    )
    np.testing.assert_allclose(printed, design @ y / 3000, atol=1e-3)
    np.testing.assert_allclose(refined, np.linalg.lstsq(design.T, y)[0], atol=1e-3)


@unoptimised
def test_a_conditional_expectation_has_a_gradient_in_its_points():
    x = NORMAL.sample(KEY, paths=4096)

    def at_one(scale):  # 1 / scale^2
        fitted = js.conditional_expectation(scale * x, x[:, 0] ** 2, basis=js.Hermite(degree=3))
        return fitted(jnp.ones((1, 1))).sum()

    np.testing.assert_allclose(jax.vmap(jax.grad(at_one))(jnp.array([1.0, 2.0])), [-2, -0.25], 1e-3)


def test_the_gram_matrix_is_the_given_one_or_the_samples_as_asked():
    x = NORMAL.sample(KEY, paths=100)[:, 0]
    y, matrix = np.exp(np.asarray(x)), np.asarray(x) ** np.arange(3)[:, None]

    def fitted(basis, **options):
        regression = js.PseudoRegression(NORMAL, **options)
        return js.conditional_expectation(x, y, basis=basis, regression=regression)

    wrong = np.diag([1.0, 2.0, 4.0])
    given = fitted(powers, gram=wrong).coefficients
    np.testing.assert_allclose(given, np.linalg.solve(wrong, matrix @ y / 100), rtol=1e-4)
    own = fitted(js.Hermite(degree=2), sample_gram=True)(x)
    np.testing.assert_allclose(own, np.linalg.lstsq(matrix.T, y)[0] @ matrix, atol=1e-3)
