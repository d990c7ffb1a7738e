"""Levels that matter between the dates: barriers, one-touches and caps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop.defaults.smoothness import has_corner
from jaxstop.problem import Problem
from reference import barriers, grids

from .common import KEY, MARKET, MODEL, PLAIN, assert_matches, internal, unoptimised

ON_FEW = {"paths": 2**16, "key": KEY}
# With no dividends a call is exercised on reaching a barrier or a cap, and otherwise at the end.
CAPPED_CALL = barriers.european(1, 36.0, **MARKET, upper=42.0, rebate=6.0)


@pytest.mark.parametrize(("spot", "volatility"), [(105.0, 0.2), (101.5, 0.3), (160.0, 0.4)])
@pytest.mark.slow
def test_a_one_touch(spot, volatility):
    """It is the rebate of a put that can never pay."""
    option = js.American(lambda t, x: jnp.where(x[0] <= 100, 15.0, 0.0), 1.0)
    result = js.price(js.BlackScholes(spot, 0.05, volatility), option, paths=2**17, key=KEY)
    truth = barriers.european(-1, 1.0, spot, 0.05, volatility, lower=100.0, rebate=15.0)
    assert_matches(result, truth, 2e-3, errors=3)


@pytest.mark.slow
@unoptimised
def test_a_policy_serves_a_payoff_that_would_take_another_number_of_grids():
    capped = js.American(lambda t, x: jnp.minimum(40 - x[0], 14), 1.0, steps=8)
    options, plain = (capped, js.American(js.Put(40.0), 1.0, steps=8)), {"paths": 2**14, "key": KEY}
    # The cap lies so deep that the put is exercised before it, so both have one value.
    for fitted, valued in (options, options[::-1]):
        policy = js.fit(MODEL, fitted, method=PLAIN, key=KEY)
        result = js.price(MODEL, valued, policy=policy, control=True, **plain)
        assert_matches(result, 4.4867, 0.01, most_error=0.004)


@pytest.mark.slow
def test_a_capped_call():
    option = js.American(lambda t, x: jnp.minimum(x[0], 42) - 36, 1.0)
    assert_matches(js.price(MODEL, option, **ON_FEW), CAPPED_CALL, 2e-3)


@internal
@unoptimised
@pytest.mark.parametrize(("maturity", "scale"), [(1.0, 1.0), (1e-4, 1e6)])
@pytest.mark.parametrize(
    ("amount", "is_corner"),
    [
        (lambda x: 1 - x, False),
        (lambda x: jnp.tanh(x) + 1, False),
        (lambda x: 1 - abs(x), True),
        (lambda x: 1.0 * (x > 1), True),
    ],
)
def test_corners_are_told_from_bends_in_any_units(amount, is_corner, maturity, scale):
    model, unit = js.BlackScholes(scale, 0.0, 0.2), scale * 0.2 * maturity**0.5
    option = js.American(lambda t, x: amount((x[0] - scale) / unit), maturity, steps=2)
    assert has_corner(Problem.of(model, option).valuation) == is_corner


@pytest.mark.slow
def test_an_american_under_a_continuous_barrier():
    """The put's value is from QuantLib 1.44."""

    def value(model, sign, strike, upper, maturity):
        payoff = js.BasketCall(sign * strike, weights=[sign])
        option = js.American(js.KnockOut(payoff, upper=upper, continuous=True), maturity)
        return js.price(model, option, **ON_FEW)

    assert_matches(value(js.BlackScholes(100.0, 0.08, 0.25, 0.04), -1, 100, 105, 0.5), 3.2984, 1e-3)
    assert_matches(value(MODEL, 1, 36, 42, 1.0), CAPPED_CALL, 1e-3)
    assert value(MODEL, 1, 30, 35, 1.0).value == 0


@pytest.mark.slow
def test_a_european_between_continuous_barriers_and_its_derivatives():
    def truth(**changes):
        return barriers.european(-1, 40.0, **MARKET | {"upper": 44.0, "lower": 28.0} | changes)

    def value(problem):
        result = js.price(*problem, method=PLAIN, sampler=js.Sobol(), **ON_FEW)
        return result.value, result

    option = js.Bermudan(js.KnockOut(js.Put(40.0), 44.0, 28.0, continuous=True), [1.0])
    (model, contract), result = jax.grad(value, has_aux=True)((MODEL, option))
    assert_matches(result, truth())
    for name, ours, at, bump in (
        ("volatility", model.volatility, 0.2, 1e-3),
        ("lower", contract.payoff.lower, 28.0, 0.01),
    ):
        slope = grids.slope(lambda x, name=name: truth(**{name: x}), at, bump)
        assert ours == pytest.approx(slope, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        js.Heston(36.0, 0.06, 0.04, 1.0, 0.04, 0.0, -0.6),
        js.BlackScholes([36.0, 1e3], 0.06, [0.2, 0.3], correlation=0.7),
    ],
    ids=["several factors", "several assets"],
)
def test_the_bridge_takes_its_variance_from_the_model(model):
    payoff = js.KnockOut(js.MinPut(40.0), lower=30.0, continuous=True)
    result = js.price(model, js.Bermudan(payoff, [1.0]), method=PLAIN, sampler=js.Sobol(), **ON_FEW)
    assert_matches(result, barriers.european(-1, 40.0, **MARKET, lower=30.0))


def test_given_paths_cannot_watch_a_barrier():
    paths = js.Paths(np.ones((4, 2)), [0.5, 1.0], 0.0)
    option = js.Bermudan(js.KnockOut(js.Put(1.0), upper=2.0, continuous=True), [1.0])
    with pytest.raises(ValueError, match="continuous barrier"):
        js.price(paths, option, key=KEY)
