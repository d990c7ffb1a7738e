"""A new kind of contract and a new kind of regression, with no change to the package."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from reference import decisions

from .common import (
    DATES,
    KEY,
    MODEL,
    PUT,
    assert_lower_bound,
    assert_matches,
    grid_put,
    unoptimised,
)

FEES = {"call": 0.0}


class Bond(js.CustomContract):
    """Pays a coupon on every date, and at the end 100 less a put. Its issuer may repay it early."""

    dates: jax.Array

    minimize = True

    def actions(self, date, mode, x):
        go_on = js.Action(2.5 + jnp.where(date.is_last, jnp.minimum(x[0] + 10, 100), 0))
        return go_on, js.Action(102.5 + FEES["call"], js.ENDED, allowed=~date.is_last)


@pytest.mark.slow
def test_a_contract_of_ones_own_is_followed_as_it_is_now(monkeypatch):
    market = {"spot": 100.0, "rate": 0.03, "volatility": 0.3}
    model, chain = js.BlackScholes(**market), decisions.Chain(**market, points=2001)
    method = js.choose_method(model, Bond(DATES), paths=2**14)
    for fee in (0.0, 1e3):
        monkeypatch.setitem(FEES, "call", fee)
        result = js.price(model, Bond(DATES), method=method, paths=2**16, key=KEY)
        truth = decisions.callable_note(
            chain, DATES, 2.5, lambda x: np.minimum(x + 10, 100), 100 + fee
        )
        assert_matches(result, truth, 1e-4)
    assert result.exercise_probability.sum() == 0


class Ridge(js.CustomRegression):
    """Hinges at fixed knots, fitted with a penalty."""

    penalty: float
    measure: js.LogNormal | None = None

    def fit(self, x, y, weights):
        rows = jax.vmap(hinges)(x)
        gram = rows.T @ (weights[:, None] * rows) + self.penalty * jnp.eye(rows.shape[1])
        coefficients = jnp.linalg.solve(gram, rows.T @ (weights[:, None] * y))
        return lambda point: hinges(point) @ coefficients


def hinges(x):
    return jnp.append(1.0, jnp.maximum(jnp.linspace(3.2, 4.0, 9) - x[0], 0))


@pytest.mark.slow
@pytest.mark.parametrize("measure", [None, js.LogNormal(3.6, 0.15)], ids=["paths", "measure"])
def test_a_regression_of_ones_own(measure):
    method = js.LongstaffSchwartz(Ridge(1e-3, measure), paths=2**13, control=True)
    result = js.price(MODEL, PUT, method=method, paths=2**16, key=KEY)
    assert_lower_bound(result, grid_put(), loss=2e-3)
    truth = grid_put(spot=36.0, dates=[0.25, 0.5])
    assert result.policy.continuation_value(1, 36.0) == pytest.approx(truth, rel=0.02)


class Level(eqx.Module):
    value: jax.Array

    def __call__(self, x):
        return self.value


class Counting(js.CustomRegression):
    def fit(self, x, y, weights):
        return Level(jnp.array(1.0))

    def refit(self, later, x, y, weights):
        return Level(later.value + 1)


@unoptimised
def test_a_refit_starts_from_the_later_date():
    policy = js.fit(MODEL, PUT, method=js.TsitsiklisVanRoy(Counting(), paths=64), key=KEY)
    assert [policy.continuation_value(date, 36.0) for date in range(4)] == [3, 2, 1, 0]


@unoptimised
@pytest.mark.parametrize(
    ("fitted", "message"),
    [(3.0, "function of one point"), (Level(np.ones(2)), "each of the 1 modes")],
)
def test_a_fit_of_the_wrong_form_is_refused(fitted, message):
    class Wrong(js.CustomRegression):
        def fit(self, x, y, weights):
            return fitted

    with pytest.raises(ValueError, match=message):
        js.fit(MODEL, PUT, method=js.TsitsiklisVanRoy(Wrong(), paths=64), key=KEY)


class Halves(js.Model):
    """One log-normal price, as the product of two. Only that product tells the future."""

    spot: jax.Array
    rate: js.Curve
    volatility: js.Curve

    def step(self, start, end, state, normals):
        variance = self.volatility.integral(start, end, power=2) / 2
        growth = self.rate.integral(start, end) / 2 - variance / 2
        return state * jnp.exp(growth + jnp.sqrt(variance) * normals)

    def suggested_features(self, time, state):
        return jnp.log(state.prod())


@pytest.mark.slow
def test_a_model_reads_curves_and_suggests_its_features(tmp_path):
    model = Halves([6.0, 6.0], js.Curve([1], [0.06]), js.Curve([1], [0.2]))
    option = js.Bermudan(lambda t, x: 40 - x.prod(), DATES)
    method = js.choose_method(model, option, paths=2**14)
    result = js.price(model, option, method=method, paths=2**16, key=KEY)
    assert_lower_bound(result, grid_put(), loss=5e-4)
    js.save(result.policy, tmp_path / "policy")
    supplied = {"features": model.suggested_features, "payoff": option.payoff}
    values = js.load(tmp_path / "policy", **supplied).continuation_value(1, [[6, 6], [2, 18]])
    assert values[0] == pytest.approx(float(values[1]), rel=1e-5)
    assert values[0] == pytest.approx(grid_put(dates=[0.25, 0.5]), rel=0.01)
