"""Rate models where the distribution is wide, and where eager and traced code must agree."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxstop as js
from jaxstop.models.correlation import principal_loadings
from jaxstop.problem import Problem
from reference import gaussian_rates, untidy

from .common import KEY, assert_matches, every_jax, internal, unoptimised

RESETS = np.arange(12) / 2


@every_jax
@internal
@pytest.mark.parametrize(
    ("correlation", "factors"),
    [
        (np.exp(-0.1 * abs(RESETS[:, None] - RESETS)), 3),
        (0.4, 12),
        (np.kron(np.eye(2), np.ones((6, 6))), 2),
    ],
    ids=["decaying", "equal eigenvalues", "blocks"],
)
@unoptimised
def test_numpy_and_jax_find_the_same_factors(correlation, factors):
    matrix = jax.numpy.asarray(correlation)
    traced = jax.jit(principal_loadings, static_argnums=(1, 2))(matrix, 12, factors)
    np.testing.assert_allclose(traced, principal_loadings(matrix, 12, factors), atol=1e-4)


@internal
def test_a_market_model_takes_the_same_steps_when_its_parameters_move():
    problem = Problem.of(js.LiborMarket([0, 3, 6], 0.04, 0.5), js.BermudanSwaption(0.04, [3], 6))
    moved = jax.jit(lambda model: problem.moved(model, jax.numpy.zeros(())).market.mandatory_times)
    np.testing.assert_array_equal(moved(problem.model), problem.valuation.market.mandatory_times)
    assert problem.valuation.market.substeps == 8


@internal
def test_steps_that_jit_leaves_too_long_are_a_doubt():
    def is_doubtful(volatility):
        model = js.LiborMarket([0, 1, 2], 0.04, volatility)
        return Problem.of(model, js.BermudanSwaption(0.04, [1], 2)).status.doubtful

    assert not is_doubtful(0.6)
    assert jax.vmap(is_doubtful)(np.array([0.2, 0.6])).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("forward", "volatility", "reset"), [(0.06, 0.6, 10), (0.04, 0.5, 29)])
def test_a_caplet_at_high_volatility_is_blacks(forward, volatility, reset):
    model = js.LiborMarket(np.arange(reset + 2.0), forward, volatility)
    black = forward * (2 * norm.cdf(volatility * reset**0.5 / 2) - 1) / (1 + forward) ** (reset + 1)
    result = js.price(model, js.BermudanSwaption(forward, [reset], reset + 1), paths=2**17, key=KEY)
    assert_matches(result, black, 1e-3, errors=3)


@pytest.mark.slow
def test_long_swaptions_under_two_factors_and_their_saved_policies(tmp_path):
    terms, periods = ([0.0, 0.3], [0.018, 0.01], -0.7), np.linspace(1, 45, 5)
    rates = gaussian_rates.Rates(np.ones(1), np.array([0.035]), *map(np.array, terms))
    model = js.HullWhite(0.035, *terms)
    option = js.BermudanSwaption(0.04, periods[:-1], 45, False, periods=periods)
    truth = gaussian_rates.swaption(rates, 0.04, periods[:-1], periods, np.diff(periods), False)
    for key in jax.random.split(KEY, 3):
        result = js.price(model, option, paths=2**16, key=key)
        assert_matches(result, truth, 5e-4, most_error=1e-3)
    js.save(result.policy, tmp_path / "receiver")
    again = js.price(model, option, policy=js.load(tmp_path / "receiver"), paths=2**16, key=key)
    assert again.value == result.value


@pytest.mark.slow
@unoptimised
@pytest.mark.parametrize("family", [untidy.swaption, untidy.callable_bond])
def test_a_slice_of_the_untidy_sweep(family):
    found = untidy.outcome(family(0), None)
    assert found.value == pytest.approx(found.truth, rel=1e-4) and not found.warning
