import dataclasses

import jax
import numpy as np
import optax
import pytest

import jaxstop as js
from jaxstop.models.parameters import free_parameters
from jaxstop.support.minimisation import Search, Trial
from reference import europeans

from .common import DATES, KEY, MODEL, PUT, compiles_nothing, grid_put, unoptimised

STRIKES = [32.0, 36.0, 38.0, 40.0, 44.0]
OPTIONS = {"key": KEY, "paths": 2**15}


@pytest.mark.slow
def test_recovers_the_volatility_behind_five_puts_and_compiles_nothing_again():
    puts = [js.Bermudan(js.Put(strike), DATES) for strike in STRIKES]
    quotes = [grid_put(strike, volatility=0.31) for strike in STRIKES]
    found = js.calibrate(MODEL, puts, quotes, **OPTIONS)
    assert found.converged
    assert found.model.volatility == pytest.approx(0.31, abs=1e-3)
    assert np.abs(found.residuals.value).max() < 0.01
    with compiles_nothing():
        far = dataclasses.replace(MODEL, volatility=0.05)
        again = js.calibrate(far, puts, quotes, max_steps=2, **OPTIONS)
    assert again.steps > 1


@pytest.mark.slow
def test_any_optax_optimiser(capsys):
    found = js.calibrate(
        MODEL, PUT, grid_put(volatility=0.25), optimizer=optax.sgd(2.0), progress=True, **OPTIONS
    )
    assert found.converged
    assert found.model.volatility == pytest.approx(0.25, abs=1e-3)
    assert "calibrate" in capsys.readouterr().err


@pytest.mark.slow
def test_weights_decide_between_quotes_that_disagree_and_max_steps_ends_the_search():
    quotes = [grid_put(volatility=0.25), grid_put(volatility=0.35)]
    found = js.calibrate(MODEL, [PUT, PUT], quotes, weights=[3, 1], **OPTIONS)
    assert grid_put(volatility=float(found.model.volatility)) == pytest.approx(
        np.average(quotes, weights=[3, 1]), abs=0.02
    )
    cut = js.calibrate(MODEL, PUT, grid_put(volatility=0.9), max_steps=1, **OPTIONS)
    assert (cut.converged, cut.steps) == (False, 1)
    assert "max_steps ran out" in cut.message


def test_implied_volatility():
    implied = js.implied_volatility(MODEL, PUT, grid_put(volatility=0.45), **OPTIONS)
    assert implied.value == pytest.approx(0.45, abs=1e-3)
    assert 0 < implied.stderr < 1e-3


@pytest.mark.slow
def test_the_answer_does_not_depend_on_a_start_that_has_no_vega():
    """At a low volatility a put this deep is exercised on its first date whatever happens."""
    option, quote = js.Bermudan(js.Put(60.0), DATES), grid_put(60.0, volatility=0.6)
    starts = [dataclasses.replace(MODEL, volatility=start) for start in (0.0, 0.02, 0.2, 3.0)]
    answers = {float(js.implied_volatility(start, option, quote, **OPTIONS)) for start in starts}
    assert list(answers) == [pytest.approx(0.6, abs=2e-3)]
    found = js.calibrate(starts[1], option, quote, **OPTIONS)
    assert found.converged
    assert found.model.volatility == pytest.approx(0.6, abs=2e-3)


def test_a_price_without_vega_implies_no_volatility():
    with pytest.raises(ValueError, match="does not depend on the volatility"):
        js.implied_volatility(MODEL, js.Bermudan(js.Put(60.0), [0, 0.1, 0.2, 1]), 24.0, **OPTIONS)


@pytest.mark.slow
def test_calibrate_says_when_quotes_are_out_of_reach():
    found = js.calibrate(MODEL, PUT, 3.0, **OPTIONS)
    assert not found.converged
    assert "out of the model's reach; quote 0 is 0.40" in found.message


@pytest.mark.parametrize(("quote", "side"), [(3.0, "below"), (45.0, "above")])
@pytest.mark.slow
def test_a_quote_out_of_reach_gets_a_clear_answer(quote, side):
    with pytest.raises(ValueError, match=f"No volatility.*out of the model's reach.*{side}"):
        js.implied_volatility(MODEL, PUT, quote, **OPTIONS)


def test_free_parameters_round_trip_and_stay_in_their_domains():
    correlation = [[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]
    model = js.BlackScholes([1, 2, 3], 0.01, js.Curve([1, 2], [0.2, 0.3]), correlation=correlation)
    start, model_at = free_parameters(model, ["correlation", "volatility", "rate"])
    for ours, theirs in zip(jax.tree.leaves(model_at(start)), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    moved = model_at(start - 5)
    assert np.linalg.eigvalsh(moved.correlation).min() > 0
    assert (moved.volatility.values > 0).all()
    with pytest.raises(ValueError, match="parameters must name"):
        free_parameters(model, ["vol"])


def searched(residuals, start, noise=1e-4, is_reliable=lambda point: True):
    """The search on a plain function."""

    def attempt(point):
        x, step = np.asarray(point, float), 1e-5
        slopes = [(residuals(x + step * unit) - residuals(x)) / step for unit in np.eye(len(x))]
        arrays = residuals(x), 0 * residuals(x), noise + 0 * residuals(x), np.transpose(slopes)
        return Trial(point, *map(jax.numpy.asarray, arrays), is_reliable(x))

    search = Search(attempt, attempt(jax.numpy.array(start)), 100, lambda: None)
    search.by_trust_region()
    return search


def test_a_search_leaves_a_local_minimum():
    search = searched(lambda x: np.array([x[0] ** 2 - 1, 0.1 * (x[0] + 1)]), [0.8])
    assert search.best.fits and search.best.point[0] == pytest.approx(-1, abs=1e-3)


def test_one_residuals_noise_excuses_no_other():
    search = searched(lambda x: x - [1, 2], [3.0, 5.0], noise=np.array([10, 1e-4]))
    assert search.has_converged and search.best.point[1] == pytest.approx(2, abs=1e-3)


def test_a_root_among_unreliable_prices_is_no_fit():
    search = searched(lambda x: x**2 - 1, [0.8], is_reliable=lambda x: bool(x[0] < 0))
    assert search.best.point[0] == pytest.approx(-1, abs=1e-3)
    assert not searched(lambda x: x, [1.0], is_reliable=lambda x: False).has_converged


@pytest.mark.slow
@unoptimised
def test_an_implied_volatility_does_not_depend_on_its_start():
    option, quote = js.Bermudan(js.Put(30), [1.0]), europeans.black_scholes(30, 1, 36, 0.06, 1.1)
    for start in (0.0, 0.01, 20.0, 1e3):
        model = dataclasses.replace(MODEL, volatility=start)
        assert js.implied_volatility(model, option, quote).value == pytest.approx(1.1, rel=1e-4)


def test_implied_volatilities_of_a_list_on_paths():
    implied = js.implied_volatility(
        MODEL, [PUT, PUT], [grid_put(volatility=0.45), np.nan], **OPTIONS
    )
    np.testing.assert_allclose(implied.value, [0.45, np.nan], atol=1e-3)
    assert implied.status.message == "element [1]: the quote is NaN or infinite"
