"""The paper's four algorithms and their variants."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import eval_hermitenorm, factorial

import jaxstop as js
from jaxstop.samplers.bits import derive, seeds_from
from jaxstop.samplers.independent import independent_normals
from reference import cases, europeans

from .common import (
    KEY,
    MARKET,
    MODEL,
    PLAIN,
    PUT,
    assert_lower_bound,
    assert_matches,
    grid_put,
    unoptimised,
)

PATHS, DATES, MEAN, STD, STEP = 5003, 4, 4.5, 0.3, 0.75
DISCOUNT = np.exp(-0.05 * STEP)


def design(prices):
    z = (np.log(prices) - MEAN) / STD
    h = [eval_hermitenorm(k, z) / np.sqrt(factorial(k)) for k in range(4)]
    return np.array([h[i][0] * h[k][1] for i in range(4) for k in range(4 - i)])


def payoff(prices):
    return np.maximum(prices.max(0) - 100, 0)


def walk(start, normals):
    steps = -0.07 * STEP + 0.2 * np.sqrt(STEP) * normals.reshape(-1, 2, PATHS)
    return start * np.exp(steps.cumsum(0))


def plain_fit(longstaff_schwartz, pseudo, reuse):
    """Coefficients by date, as the paper prints the algorithms, on the library's draws."""

    def draws(seed):
        return np.asarray(independent_normals(seed, jnp.arange(PATHS), 0, 2 * DATES), float)

    seed, fitted = seeds_from(KEY).fitting, {DATES - 1: np.zeros(10)}
    for date in reversed(range(DATES - 1)):
        if pseudo:
            normals = draws(derive(seed, 0 if reuse else date + 1))
            start = np.exp(MEAN + STD * normals[:2])
            future = walk(start, normals[2:])
        else:
            paths = walk(100, draws(seed))
            start, future = paths[date], paths[date + 1 :]
        target = 0
        for ahead in reversed(range(DATES - 1 - date if longstaff_schwartz else 1)):
            cash, holding = payoff(future[ahead]), fitted[date + 1 + ahead] @ design(future[ahead])
            stopped = np.where((cash > 0) & (cash > holding), cash, target)
            target = DISCOUNT * (stopped if longstaff_schwartz else np.maximum(cash, holding))
        matrix = design(start)
        fitted[date] = matrix @ target / PATHS if pseudo else np.linalg.lstsq(matrix.T, target)[0]
    return fitted


@pytest.mark.parametrize(
    ("recursion", "kind"),
    list(
        itertools.product(
            [js.TsitsiklisVanRoy, js.LongstaffSchwartz], ["reused", "fresh", "standard"]
        )
    ),
)
@unoptimised
def test_agrees_with_plain_numpy_on_the_same_draws(recursion, kind):
    pseudo = js.PseudoRegression(js.LogNormal(MEAN, STD), reuse=kind == "reused")
    method = recursion(
        js.LeastSquares() if kind == "standard" else pseudo, js.Hermite(degree=3), paths=PATHS
    )
    policy = js.fit(*cases.max_call(2, DATES), method=method, key=KEY, chunk_size=1024)
    fitted = plain_fit(recursion is js.LongstaffSchwartz, kind != "standard", kind == "reused")
    states = np.random.default_rng(1).uniform(75, 135, (200, 2))
    for date, coefficients in fitted.items():
        expected = coefficients @ design(states.T)
        np.testing.assert_allclose(policy.continuation_value(date, states), expected, atol=2e-3)
        stops = payoff(states.T) > np.maximum(expected, 0)
        np.testing.assert_array_equal(policy.should_exercise(date, states), stops)


def test_a_row_of_the_first_table():
    row = cases.named("max-call, 2 assets, 9 dates, spot 100")
    result = js.price(
        *cases.problem(row), method=cases.paper_method(row, "pseudo"), paths=2**22, key=KEY
    )
    assert abs(result.value - row["pseudo"]) <= 0.05 + 2 * result.stderr


def test_one_date_gives_the_european_price_and_its_plain_error():
    result = js.price(MODEL, js.Bermudan(js.Put(40.0), [1.0]), method=PLAIN, paths=300_007, key=KEY)
    assert_matches(result, europeans.black_scholes(40.0, 1.0, **MARKET))
    ends = 36 * np.exp(0.04 + 0.2 * np.random.default_rng(0).standard_normal(10**6))
    deviation = np.exp(-0.06) * np.maximum(40 - ends, 0).std()
    assert float(result.stderr) == pytest.approx(deviation / 300_007**0.5, rel=0.01)
    assert result.premium.value == pytest.approx(0, abs=1e-6)


def scaled_powers(x):
    return ((jnp.log(x[0]) - 3.6) / 0.2) ** jnp.arange(6)


MEASURE = js.LogNormal(mean=3.6, std=0.2)
MOMENTS = [1, 0, 1, 0, 3, 0, 15, 0, 105, 0, 945]
GRAM = [MOMENTS[row : row + 6] for row in range(6)]
HERMITE = js.Hermite(degree=5)
VARIANTS = {
    "gram given": (js.PseudoRegression(MEASURE, gram=GRAM), scaled_powers),
    "gram computed": (js.PseudoRegression(MEASURE), scaled_powers),
    "payoff in the basis": (js.PseudoRegression(MEASURE), js.Hermite(degree=5, payoff=True)),
    "residual pass": (js.PseudoRegression(MEASURE, residual_passes=1), HERMITE),
    "sample gram": (js.PseudoRegression(MEASURE, sample_gram=True), HERMITE),
    "in the money": (js.PseudoRegression(MEASURE, in_the_money=True), HERMITE),
    "measure by date": (
        js.PseudoRegression(js.LogNormal(3.6, 0.2 * np.sqrt(np.array(PUT.dates))[:, None])),
        HERMITE,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_find_the_projection_of_the_european_value(variant):
    regression, basis = VARIANTS[variant]
    policy = js.fit(
        MODEL, PUT, method=js.LongstaffSchwartz(regression, basis, paths=2**22), key=KEY
    )
    z = np.linspace(-6, 6, 1201)
    spots = np.exp(3.6 + np.broadcast_to(regression.measure.std, (4, 1))[2] * z)
    truth = europeans.black_scholes(40.0, 0.25, spots, 0.06, 0.2)
    payoffs = [np.maximum(40 - spots, 0)] if variant == "payoff in the basis" else []
    functions = np.array([z**power for power in range(6)] + payoffs).T
    weights = np.exp(-(z**2) / 4) * (spots < 40 if regression.in_the_money else 1)
    projection = functions @ np.linalg.lstsq(functions * weights[:, None], truth * weights)[0]
    near = (z > -1.5) & (z < 0.3)
    np.testing.assert_allclose(
        policy.continuation_value(2, spots[near]), projection[near], atol=0.06
    )


@unoptimised
def test_a_fit_uses_the_gram_matrix_that_it_is_told_to():
    def values(basis, **options):
        regression = js.PseudoRegression(MEASURE, **options)
        method = js.TsitsiklisVanRoy(regression, basis, paths=256)
        policy = js.fit(js.BlackScholes(36.0, 0.0, 0.0), option, method=method, key=KEY)
        return policy.continuation_value(0, spots)

    # Nothing moves and the payoff is in the span, so only the sample's own matrix is exact.
    option, spots = js.Bermudan(lambda t, x: jnp.log(x[0]), [1, 2]), np.array([30.0, 36.0, 45.0])
    np.testing.assert_allclose(values(HERMITE, sample_gram=True), np.log(spots), atol=1e-3)
    assert np.abs(values(HERMITE) - np.log(spots)).max() > 0.03
    right, doubled = (values(scaled_powers, gram=k * np.array(GRAM)) for k in (1, 2))
    np.testing.assert_allclose(doubled, right / 2, rtol=1e-3)


@pytest.mark.slow
def test_uneven_dates_and_a_payoff_that_reads_the_time_are_not_shifted():
    regression = js.PseudoRegression(MEASURE, in_the_money=True)
    method = js.LongstaffSchwartz(regression, HERMITE, paths=2**18, control=True)
    option = js.Bermudan(lambda t, x: jnp.exp(0.02 * t) * (40 - x[0]), PUT.dates)
    for dates in (PUT.dates, [0.1, 0.2, 0.9, 1.0]):
        result = js.price(MODEL, dataclasses.replace(option, dates=dates), method=method, key=KEY)
        truth = grid_put(dates=dates, rate=0.04, dividend_yield=-0.02)
        assert_lower_bound(result, truth, loss=1e-3)
