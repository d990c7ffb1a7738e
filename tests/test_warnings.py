"""Evidence against a price. That ordinary problems never warn is held by every other test."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxstop as js
from jaxstop.monte_carlo.diagnostics import KnownToday, PathMeans, doubts
from jaxstop.problem import Problem

from .common import DATES, KEY, MODEL, PLAIN, PUT, internal, unoptimised


def test_under_a_trace_each_element_carries_its_own_doubt():
    def status(dividend_yield):
        model = dataclasses.replace(MODEL, dividend_yield=dividend_yield)
        return js.price(model, PUT, policy=policy, paths=2**14, key=KEY).status

    policy = js.fit(MODEL, PUT, method=PLAIN, key=KEY)
    found = jax.vmap(status)(np.array([0.0, 0.3]))
    assert found.doubtful.tolist() == [False, True]
    assert found.message.startswith("element [1]: the price is below the European")


def test_a_price_below_the_payoff_today():
    option = js.Bermudan(js.Put(60.0), [0.0, *DATES[1:]])
    never_early = js.fit(js.BlackScholes(36.0, -0.1, 0.2), option, key=KEY)
    with pytest.warns(js.AccuracyWarning, match="below the payoff today"):
        js.price(MODEL, option, policy=never_early, key=KEY)


@pytest.mark.parametrize("verb", [js.price, js.greeks])
def test_a_mean_that_few_paths_carry(verb):
    model = js.BlackScholes(100.0, 0.0, 4.0)
    with pytest.warns(js.AccuracyWarning, match="a few paths carry the mean"):
        verb(model, js.Bermudan(js.Call(100.0), [1.0]), method=PLAIN, key=KEY)


@pytest.mark.slow
def test_grids_that_are_far_apart():
    model = js.BlackScholes(36.0, 0.3, 0.2)
    with pytest.warns(js.AccuracyWarning, match="too far apart.*more steps") as caught:
        js.price(model, js.American(js.Put(36.0), 10.0, steps=4), key=KEY)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, None),
        ({"control_variate": (0.1, 0.01)}, "does not average zero"),
        ({"control_variate": (0.1, 0.03)}, None),
        ({"control_variate": (1e-3, 1e-5)}, None),
        ({"value": (-1.0, 0.001)}, "is negative"),
        ({"grid_loss": (0.02, 1e-4)}, "grid of levels"),
        ({"grid_loss": (0.008, 1e-4)}, None),
        ({"value": (0.0, 0.0)}, "no path paid"),
        ({"value": (0.0, 0.0), "randomness": (0.0, 0.0)}, None),
    ],
)
def test_evidence_must_pass_both_noise_and_a_share_of_the_price(changes, cause):
    means = {
        "value": (5.0, 0.01),
        "european": (4, 0.1),
        "premium": (1, 0.1),
        "control_variate": (0, 0.01),
    }
    means |= {"grid_loss": (0.0, 0.0), "randomness": (1.0, 0.0)}
    figures = PathMeans(
        **{name: js.Estimate(*np.array(x)) for name, x in (means | changes).items()}
    )
    known = KnownToday(np.array(0.0), np.array(True), *np.array([36.0, 0.04]), True, False, True)
    found = doubts(figures, known, 2**17)
    causes = [reason for reason, applies in found.items() if applies]
    assert [cause in reason for reason in causes] == ([True] if cause else [])


@pytest.mark.slow
@pytest.mark.parametrize("verb", [js.price, js.greeks])
def test_no_path_paid(verb):
    with pytest.warns(js.AccuracyWarning, match="no path paid"):
        verb(MODEL, js.Bermudan(js.Put(3.0), DATES), method=PLAIN, key=KEY)


HULL_WHITE, YEAR = js.HullWhite(0.03, 0.03, 0.01), js.Bermudan(js.Put(40.0), [1.0])
SLIPS = {
    "dates lie thousands": (MODEL, js.Bermudan(js.Call(36), [46461, 46553])),
    "contract's dates lie": (MODEL, js.Bermudan(js.Put(36), [2027.5, 2028])),
    "calendar years": (MODEL, js.American(js.Put(36), 2028)),
    "Curve's times": (js.BlackScholes(36, js.Curve([46461, 46553], [0.01, 0.02]), 0.2), YEAR),
    "dividends' times": (
        js.BlackScholes(36, 0, 0.2, cash_dividends=js.CashDividends([46461], [1])),
        YEAR,
    ),
    "rate is 1 or more": (js.BlackScholes(36, 5, 0.2), YEAR),
    "dividend_yield is": (js.Bachelier(36, 0.05, 20, 2), YEAR),
    "volatility is 5": (js.BlackScholes(36, 0.05, js.Curve([1, 2], [0.2, 20])), YEAR),
    "volatility is 10": (js.ClewlowStrickland(36, 0.05, 60, 1), YEAR),
    "long_variance is": (js.Heston(36, 0.05, 0.04, 1, 4, 0.3, 0), YEAR),
    "volatility is 0.2": (js.HullWhite(0.03, 0.03, 1), js.Swap(0.03, [0, 1])),
    "forwards is": (js.LiborMarket([0, 1, 2], 4, 0.2), js.Swap(0.03, [0, 1])),
    "fixed_rate is": (HULL_WHITE, js.BermudanSwaption(3, [1], 2)),
    "a few days after": (HULL_WHITE, js.BermudanSwaption(0.02, [1, 2.01], 4, periods=[1, 2, 3, 4])),
    "never negative": (MODEL, js.Swing(js.Put(40), DATES, rights=3, min_rights=2)),
    "cost nothing": (
        MODEL,
        js.Swing(lambda t, x: jax.nn.relu(x[0] - 30), DATES, rights=3, min_rights=2),
    ),
}
NO_SLIPS = [
    (js.Bachelier(36, 0.05, 20), YEAR),
    (js.BlackScholes(36, js.Curve([1, 1e9], [0.01, 0.02]), 0.2), YEAR),
    (MODEL, js.Stopping(1, range(3000))),
    (HULL_WHITE, js.BermudanSwaption(0.02, [0.99, 2], 4, periods=[1, 2, 3, 4])),
    (HULL_WHITE, js.BermudanSwaption(0.02, np.arange(365, 800) / 365, 4, periods=[1, 2, 3, 4])),
    (MODEL, js.Swing(lambda t, x: x[0] - 10, DATES, rights=3, min_rights=2)),
]


@internal
@pytest.mark.parametrize("cause", SLIPS)
def test_a_likely_slip_is_named(cause):
    assert cause in Problem.of(*SLIPS[cause]).status.message


@internal
def test_what_only_looks_like_a_slip_is_not():
    assert [Problem.of(*problem).status.message for problem in NO_SLIPS] == ["ok"] * len(NO_SLIPS)


@unoptimised
def test_a_slip_is_warned_of_even_if_it_makes_the_price_nan():
    with pytest.warns(js.AccuracyWarning, match="too wide.*percentage"):
        assert np.isnan(js.price(js.BlackScholes(36, 0.05, 90), PUT).value)
    with pytest.raises(ValueError, match="serial dates"):
        js.price(js.Heston(36, 0.05, 0.04, 1, 0.04, 0.3, 0), js.American(js.Put(1), 46461), key=KEY)
