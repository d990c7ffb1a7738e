"""Books whose contracts are alike enough to be computed together, on one simulation."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxstop as js

from .common import (
    DATES,
    KEY,
    MODEL,
    PLAIN,
    assert_matches,
    compiles_nothing,
    counting_compilations,
    grid_put,
    unoptimised,
)

pytestmark = pytest.mark.slow

# The first is so far out of the money that it has its own importance sampling, and its own paths.
STRIKES = np.array([24.0, *np.linspace(34.0, 48.0, 8)])
PUTS = [js.Bermudan(js.Put(strike), DATES) for strike in STRIKES]
FEW = {"key": KEY, "method": PLAIN, "paths": 2**13}


def test_a_book_on_the_same_dates_is_as_accurate_as_each_contract_alone():
    book, alone = js.price(MODEL, PUTS, key=KEY), js.price(MODEL, PUTS[6], key=KEY)
    assert_matches(book, list(map(grid_put, STRIKES)), relative=3e-4)
    assert float(book.stderr[6]) == pytest.approx(float(alone.stderr), rel=0.25)
    with compiles_nothing():
        js.price(MODEL, [*PUTS[::-1], PUTS[0]], key=KEY)


@unoptimised
def test_alike_contracts_run_in_batches_and_a_jit_of_the_model_changes_no_price():
    def values(model):
        return js.price(model, PUTS, **FEW | {"paths": 2**10}).value

    with counting_compilations() as programs:
        eager = values(MODEL)
    assert any("batched" in name for name in programs)
    np.testing.assert_allclose(jax.jit(values)(MODEL), eager, rtol=1e-4)


@pytest.mark.parametrize("in_the_money", [True, False], ids=["own bases", "one basis"])
@unoptimised
def test_two_maturities_keep_their_order_and_their_prices(in_the_money):
    regression = js.LeastSquares(in_the_money=in_the_money)
    options = FEW | {"method": dataclasses.replace(PLAIN, regression=regression)}
    dates = DATES, [0.1, 0.6, 0.7, 2.0]
    book = [js.Bermudan(js.Put(strike), own) for strike in STRIKES for own in dates]
    together = js.price(MODEL, book, **options)
    in_turn = [js.price(MODEL, book[first : first + 6], **options) for first in (0, 6, 12)]
    for figure in ("value", "stderr"):
        theirs = np.concatenate([getattr(part, figure) for part in in_turn])
        np.testing.assert_allclose(getattr(together, figure), theirs, rtol=1e-3, atol=1e-6)


@unoptimised
def test_greeks_on_shared_paths_are_those_of_each_contract_alone():
    book, alone = js.greeks(MODEL, PUTS, **FEW), js.greeks(MODEL, PUTS[6], **FEW)
    for name in ("price", "delta", "gamma", "vega", "theta"):
        np.testing.assert_allclose(getattr(book, name).value[6], getattr(alone, name).value, 1e-3)


@unoptimised
def test_equal_strikes_have_a_derivative_each():
    def total(strikes):
        book = [js.Bermudan(js.Put(strike), DATES) for strike in strikes]
        return js.price(MODEL, book, positions=np.arange(8), **FEW).total.value

    slope = (grid_put(40.1) - grid_put(39.9)) / 0.2
    np.testing.assert_allclose(jax.grad(total)(np.full(8, 40.0)), slope * np.arange(8), rtol=0.03)


@unoptimised
def test_a_tolerance_is_met_on_shared_paths():
    first = js.price(MODEL, PUTS, **FEW)
    wanted = float(first.stderr.max()) / 2
    finer = js.price(MODEL, PUTS, tolerance=wanted, progress=True, **FEW)
    assert finer.stderr.max() <= wanted
    assert_matches(finer, list(map(grid_put, STRIKES)), relative=5e-3, absolute=2e-3)
