"""A new kind of contract and a new kind of regression, with no change to the package."""

import dataclasses
import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstop as js
from jaxstop.contracts.contract import Dated
from jaxstop.contracts.terms import ENDED, Action, Terms
from jaxstop.designs.along_paths import AlongPaths
from jaxstop.designs.from_measure import FromMeasure
from jaxstop.induction.regressions import Regression
from jaxstop.regression.regressor import Regressor
from reference import grids

from .common import KEY, MODEL, PLAIN, PUT, assert_lower_bound, assert_matches, grid_put

FEES = {"call": 0.0}


class CallableNote(Dated, Terms):
    """Pays a coupon on every date, and at the end 100 less a put. Its issuer may repay it early."""

    dates: jax.Array
    coupon: float
    payoff: js.Put

    issuer_decides: ClassVar[bool] = True

    def terms(self, model):
        return self

    def actions(self, date, amounts):
        (loss,) = amounts
        go_on = Action(self.coupon + jnp.where(date.is_last, 100 - loss, 0))
        return go_on, Action(self.coupon + 100 + FEES["call"], ENDED, allowed=~date.is_last)


NOTE_DATES = np.arange(1, 7) / 4
NOTE = CallableNote(jnp.asarray(NOTE_DATES), 2.5, js.Put(90.0))
MARKET = {"spot": 100.0, "rate": 0.03, "volatility": 0.3}


def grid_note(coupon=2.5, **changes):
    """The note that is never called, less the issuer's option to swap the rest of it for 100."""
    market = MARKET | changes
    rate, volatility = market["rate"], market["volatility"]
    motion = np.linspace(-8, 8, 4001) * NOTE_DATES[-1] ** 0.5
    weights = np.exp(-(motion[1500:-1500] ** 2) / (2 * 0.25))
    ends = market["spot"] * np.exp((rate - volatility**2 / 2) * 1.5 + volatility * motion)
    values = 100 - np.maximum(90 - ends, 0)
    for _ in NOTE_DATES:
        padded = np.pad(coupon + np.minimum(values, 100), 500, "edge")
        values = np.exp(-rate / 4) * np.convolve(padded, weights / weights.sum(), "valid")
    return values[2000]


@functools.cache
def note_policy():
    return js.fit(js.BlackScholes(**MARKET), NOTE, key=KEY)


def test_an_issuers_policy_gives_the_upper_bound_and_the_dual_the_lower():
    found = js.bounds(js.BlackScholes(**MARKET), NOTE, policy=note_policy(), paths=2**18, key=KEY)
    low, high = found.interval(0.999)
    assert low < grid_note() < high < low + 0.05
    assert found.gap.value > 0
    assert found.upper.value - found.lower.value == pytest.approx(float(found.gap.value), abs=1e-4)
    assert note_policy().should_exercise(1, [150.0, 70.0]).tolist() == [True, False]


@pytest.mark.slow
def test_a_callable_note_has_its_greeks_and_the_gradient_to_its_coupon():
    model, options = (
        js.BlackScholes(**MARKET),
        {"policy": note_policy(), "paths": 2**17, "key": KEY},
    )
    found = js.greeks(model, NOTE, **options)
    assert_matches(found.delta, grids.slope(lambda x: grid_note(spot=x), 100, 0.5), 0.005)
    assert_matches(found.vega, grids.slope(lambda x: grid_note(volatility=x), 0.3, 0.005), 0.005)
    slopes = jax.grad(lambda note: js.price(model, note, **options).value)(NOTE)
    assert slopes.coupon == pytest.approx(grids.slope(grid_note, 2.5, 0.02), rel=0.01)


def test_a_contract_of_ones_own_is_followed_as_it_is_now(monkeypatch):
    def result():
        model = js.BlackScholes(**MARKET)
        return js.price(model, NOTE, policy=note_policy(), paths=2**18, key=KEY)

    callable_note = result()
    monkeypatch.setitem(FEES, "call", 1e3)
    plain = result()
    assert callable_note.premium.value < -1 and not callable_note.below_european
    assert plain.exercise_probability.sum() == 0
    assert plain.value == pytest.approx(float(callable_note.european.value), rel=1e-5)


class Perceptron(eqx.Module):
    hidden: jax.Array
    biases: jax.Array
    output: jax.Array

    def __call__(self, basis, points):
        inputs = (points.features[0, ..., None] - np.log(36)) / 0.15
        return (jax.nn.softplus(inputs * self.hidden + self.biases) @ self.output)[None]


class GradientDescent(Regressor):
    def fit(self, prepared, sample, targets):
        def loss(network):
            def squares(points, usable, targets):
                return jnp.where(usable, (network(None, points) - targets) ** 2, 0).sum()

            return sample.sum(squares, targets) / sample.chunks.paths

        def step(_, carry):
            network, state = carry
            change, state = optimizer.update(jax.grad(loss)(network), state)
            return optax.apply_updates(network, change), state

        optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 400))
        start = Perceptron(-jnp.ones(4), jnp.linspace(-2, 2, 4), jnp.ones(4))
        return jax.lax.fori_loop(0, 400, step, (start, optimizer.init(start)))[0]


class Neural(Regression):
    measure: js.LogNormal | None

    def parts(self, experiment, basis):
        if self.measure is None:
            return AlongPaths(experiment), GradientDescent()
        return FromMeasure(experiment, self.measure), GradientDescent()


@pytest.mark.parametrize("measure", [None, js.LogNormal(3.6, 0.15)], ids=["paths", "measure"])
def test_a_regression_that_is_not_linear(measure):
    # A constant basis, with which the linear regressions lose several percent.
    method = dataclasses.replace(
        PLAIN, regression=Neural(measure), basis=js.Hermite(degree=0), paths=2**12, control=True
    )
    result = js.price(MODEL, PUT, method=method, paths=2**16, key=KEY)
    assert_lower_bound(result, grid_put(), loss=2e-3)
    truth = grid_put(spot=36.0, dates=[0.25, 0.5])
    assert result.policy.continuation_value(1, 36.0) == pytest.approx(truth, rel=0.02)
