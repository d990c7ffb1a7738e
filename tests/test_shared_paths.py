"""Books that are priced by Monte Carlo, and prices that are asked for to a tolerance."""

import jax
import numpy as np
import pytest

import jaxstop as js
from reference import grids

from .common import (
    DATES,
    KEY,
    MODEL,
    PLAIN,
    PUT,
    assert_matches,
    compiles_nothing,
    grid_put,
    put_policy,
    unoptimised,
)

TERMS = [(40.0, DATES), (36.0, [0.1, 0.6, 0.7]), (38.0, [0.3, 1.2, 1.5, 2.0])]
BOOK = [js.Bermudan(js.Put(strike), dates) for strike, dates in TERMS]
CRUDE = {"method": PLAIN, "paths": 2**13}


def truths(**changes):
    return np.array([grid_put(*terms, **changes) for terms in TERMS])


def test_each_contract_of_a_book_has_its_own_price():
    found = js.price(MODEL, BOOK, key=KEY)
    assert_matches(found, truths(), 1e-3)
    assert_matches(found.total, truths().sum(), 1e-3)
    with compiles_nothing():
        longer = js.price(MODEL, BOOK[::-1], key=KEY)
    assert_matches(longer, truths()[::-1], 1e-3)


@pytest.mark.slow
def test_the_error_of_a_total_allows_for_correlation():
    """Puts and calls on one motion offset each other, whatever their dates."""
    calls = [js.Bermudan(js.Call(30.0), dates) for _, dates in TERMS]
    for book, is_offset in ((BOOK, False), ([BOOK[0], calls[0]], True)):
        runs = [js.price(MODEL, book, key=key, **CRUDE) for key in jax.random.split(KEY, 60)]
        reported = np.sqrt(np.mean([run.total.stderr**2 for run in runs]))
        assert reported == pytest.approx(np.std([run.total.value for run in runs]), rel=0.3)
        apart = np.mean([np.linalg.norm(run.stderr) for run in runs])
        assert (reported < apart) == is_offset


@pytest.mark.slow
def test_the_risk_of_a_book():
    vegas = grids.slope(lambda x: truths(volatility=x), 0.2, 1e-3)
    found = js.greeks(MODEL, BOOK, key=KEY)
    assert_matches(found.vega, vegas, 0.01)
    assert_matches(found.total.vega, vegas.sum(), 0.005)
    slopes = jax.jit(jax.grad(lambda model: js.price(model, BOOK, key=KEY).total.value))(MODEL)
    assert slopes.volatility == pytest.approx(vegas.sum(), rel=0.01)


@pytest.mark.slow
def test_a_book_on_given_paths():
    times = np.array([0.25, 0.5, 0.75, 1.0])
    moves = 0.01 + 0.1 * np.random.default_rng(0).standard_normal((100_000, 4))
    paths = js.Paths(36 * np.exp(moves.cumsum(1)), times, 0.06)
    found = js.price(paths, [PUT, js.Bermudan(js.Put(38.0), times[1::2])], key=KEY)
    assert_matches(found, [grid_put(), grid_put(38.0, times[1::2])], 2e-3)


def test_a_tolerance_adds_paths_and_compiles_nothing():
    options = {"key": KEY, "policy": put_policy()}
    first = js.price(MODEL, PUT, **options)
    tolerance = float(first.stderr) / 2
    with compiles_nothing():
        closer = js.price(MODEL, PUT, tolerance=tolerance, **options)
    assert tolerance / 2 < closer.stderr <= tolerance
    assert_matches(closer, grid_put(), 1e-4)
    assert js.price(MODEL, PUT, tolerance=1.0, **options).value == first.value


@pytest.mark.slow
def test_a_tolerance_holds_for_a_total_and_under_a_trace():
    def total(model):
        found = js.price(model, BOOK, key=KEY, tolerance=0.02, **CRUDE).total
        return found.value, found

    eager = total(MODEL)[1]
    slopes, traced = jax.jit(jax.grad(total, has_aux=True))(MODEL)
    assert 0.015 < eager.stderr <= 0.02
    np.testing.assert_allclose([traced.value, traced.stderr], [eager.value, eager.stderr], 1e-3)
    delta = grids.slope(lambda x: truths(spot=x).sum(), 36.0, 0.05)
    assert slopes.spot == pytest.approx(delta, rel=0.03)


@pytest.mark.slow
def test_a_tolerance_out_of_reach_is_said():
    with pytest.warns(js.AccuracyWarning, match="still above tolerance"):
        found = js.price(MODEL, PUT, key=KEY, tolerance=1e-7, **CRUDE)
    assert found.stderr < 2e-3
    assert_matches(found, grid_put(), 5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"tolerance": 0.0, "key": KEY}, "tolerance must"), ({"tolerance": 0.01}, "tolerance")],
)
@unoptimised
def test_a_bad_tolerance_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.price(MODEL, PUT, **arguments)
