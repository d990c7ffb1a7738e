"""Correlated measures, and the measure that covers a model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from reference import cases, grids

from .common import KEY, MODEL, PUT, assert_lower_bound, unoptimised

CORRELATION = np.array([[1, 0.8, -0.3], [0.8, 1, 0.1], [-0.3, 0.1, 1]])
MEAN, STD = np.array([4.5, 4.0, 4.7]), np.array([0.3, 0.1, 0.2])


@unoptimised
def test_a_sample_has_the_moments_of_its_measure():
    points = js.LogNormal(MEAN, STD, correlation=CORRELATION).sample(KEY, paths=2**16)
    logs = np.log(np.asarray(points, float))
    np.testing.assert_allclose(logs.mean(0), MEAN, atol=5e-3)
    np.testing.assert_allclose(logs.std(0), STD, rtol=0.015)
    np.testing.assert_allclose(np.corrcoef(logs.T), CORRELATION, atol=0.015)


@unoptimised
def test_hermite_polynomials_are_orthonormal_under_a_correlated_measure():
    """Only then does a plain average find a function that lies in their span."""
    measure = js.Normal(MEAN, STD, correlation=CORRELATION)
    x = measure.sample(KEY, paths=2**19)
    z = (x - MEAN[None].astype(x.dtype)) / STD[None].astype(x.dtype)
    y = z[:, 0] * z[:, 1] + z[:, 2]
    regression = js.PseudoRegression(measure)
    found = js.conditional_expectation(x, y, basis=js.Hermite(degree=2), regression=regression)
    np.testing.assert_allclose(found(x[:20]), y[:20], atol=0.05)


@pytest.mark.parametrize(
    ("correlation", "words"),
    [(1.0, "positive definite"), (-0.6, "correlation"), (np.eye(2), "correlation")],
)
def test_a_correlation_that_no_measure_has_is_refused(correlation, words):
    with pytest.raises(ValueError, match=words):
        js.LogNormal(MEAN, STD, correlation=correlation)


@unoptimised
def test_covering_takes_the_models_own_law_at_a_time_in_the_papers_range():
    volatility = np.array([0.2, 0.3, 0.25])
    model = js.BlackScholes([100, 90, 110], 0.05, volatility, 0.1, CORRELATION)
    option = js.Bermudan(js.MaxCall(100), [1, 2, 3])
    measure = js.LogNormal.covering(model, [js.Bermudan(js.MaxCall(100), [0.5]), option])
    times = (np.asarray(measure.std) / volatility) ** 2
    assert 1.5 <= times[0] <= 3
    np.testing.assert_allclose(times, times[0], rtol=0.01)
    drift = (0.05 - 0.1 - volatility**2 / 2) * times
    np.testing.assert_allclose(measure.mean, np.log([100, 90, 110]) + drift, atol=3e-3)
    np.testing.assert_allclose(measure.correlation, CORRELATION, atol=0.01)


@unoptimised
@pytest.mark.parametrize("changes", [{"correlation": 1.0}, {"volatility": 0.0}])
def test_covering_has_some_width_where_the_model_has_none_and_reaches_todays_prices(changes):
    model, option = cases.max_call(3)
    measure = js.LogNormal.covering(dataclasses.replace(model, **changes), option)
    offset = (np.log(100) - np.asarray(measure.mean, float)) / np.asarray(measure.std)
    assert np.linalg.eigvalsh(measure.correlation)[0] > 0
    assert offset @ np.linalg.solve(measure.correlation, offset) < 1.51**2


@unoptimised
def test_covering_refuses_logarithms_of_negative_prices():
    with pytest.raises(ValueError, match=r"Normal\.covering"):
        js.LogNormal.covering(js.Bachelier(1.0, 0.0, 5.0), PUT)


@unoptimised
def test_covering_composes_with_vmap():
    def mean(spot):
        return js.LogNormal.covering(dataclasses.replace(MODEL, spot=spot), PUT).mean[0]

    low, high = jax.vmap(mean)(jnp.array([30.0, 60.0]))
    assert float(high - low) == pytest.approx(np.log(2), abs=1e-4)


def test_the_papers_estimator_prices_correlated_assets_and_survives_a_file(tmp_path):
    model, option = cases.max_call(2)
    model = dataclasses.replace(model, correlation=0.8)
    regression = js.PseudoRegression(js.LogNormal.covering(model, option))
    method = js.TsitsiklisVanRoy(regression, js.Hermite(degree=5), paths=2**20)
    policy = js.fit(model, option, method=method, key=KEY)
    js.save(policy, tmp_path / "policy")
    result = js.price(model, option, policy=js.load(tmp_path / "policy"), paths=2**21, key=KEY)
    market = [100, 100], 0.05, 0.2, 0.1, 0.8
    truth = grids.bermudan(lambda a, b: np.maximum(a, b) - 100, option.dates, *market)
    assert_lower_bound(result, truth, loss=7e-3)
