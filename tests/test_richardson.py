"""The wrapper that values any terms on several grids, against the same terms on each grid alone."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop.contracts.richardson import RichardsonGrids
from jaxstop.contracts.terms import Date
from jaxstop.core.bellman import bellman

from .common import MODEL, internal, unoptimised

DATES = np.arange(1, 9) / 8
ON_GRID = (len(DATES) - 1 - np.arange(len(DATES)))[:, None] % np.array([1, 2, 4]) == 0
PRICES = np.random.default_rng(0).uniform(30, 50, (len(DATES), 1, 5)).astype(np.float32)
CONTRACTS = {
    "one right": lambda dates: js.Bermudan(js.Put(40.0), dates),
    "three rights": lambda dates: js.Swing(js.Put(44.0), dates, rights=3),
    "an issuer's call": lambda dates: js.CallableNote(dates, 0, js.Put(90.0), 46 + 4 * dates),
    "a duty to stop": lambda dates: js.Stopping(lambda t, x: x[0], dates, minimize=True),
}


def values_with_foresight(terms, dates, prices):
    """Of each mode on each path, by the Bellman recursion alone."""
    values = jnp.zeros((terms.modes, prices.shape[-1]))
    for number in reversed(range(len(dates))):
        seen = jnp.asarray(prices[number])
        amounts = terms.amounts(jnp.float32(dates[number]), seen, seen[:0])
        actions = terms.actions(Date(number, jnp.array(number == len(dates) - 1)), amounts)
        values = bellman(actions, values).realised(values)
    return values


@internal
@unoptimised
@pytest.mark.parametrize("name", CONTRACTS)
def test_each_grid_is_worth_the_contract_on_its_own_dates(name):
    make = CONTRACTS[name]
    terms = RichardsonGrids(make(DATES).terms(MODEL), jnp.asarray(ON_GRID), 3)
    together = values_with_foresight(terms, DATES, PRICES)
    for grid, holds in enumerate(ON_GRID.T):
        alone = values_with_foresight(make(DATES[holds]).terms(MODEL), DATES[holds], PRICES[holds])
        np.testing.assert_allclose(together[grid::3], alone, rtol=1e-6)
    assert (together[0] != together[2]).any()
