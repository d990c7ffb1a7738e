"""A user's own functions and models: what they read, and how their fields are taken."""

import collections
import dataclasses
import decimal
import functools
import logging
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from jaxstop.support.fingerprint import fingerprint
from jaxstop.support.user_code import user_code

from .common import KEY, MODEL, PLAIN


@dataclasses.dataclass(slots=True, eq=False)
class Terms:
    strike: object

    @property
    def level(self):
        return self.strike

    def __call__(self, t, x):
        return self.level - x[0]


def read_strike(terms):
    return terms.strike


def notebook(strike):
    module = types.ModuleType("settings")
    module.strike = strike
    return module


# How a payoff's surroundings may hold a strike, and how it reads them.
HOLDERS = {
    "number": (float, lambda held: held),
    "decimal": (decimal.Decimal, float),
    "dictionary": (lambda strike: {"strike": strike}, lambda held: held["strike"]),
    "nested list": (lambda strike: [[strike]], lambda held: held[0][0]),
    "NumPy array": (lambda strike: np.array([strike]), lambda held: held[0]),
    "JAX array": (jnp.array, float),
    "pandas": (lambda strike: pd.Series({"put": strike}), lambda held: held["put"]),
    "namespace": (lambda strike: types.SimpleNamespace(strike=strike), read_strike),
    "slots": (Terms, lambda held: held.level),
    "method": (lambda strike: Terms(strike).__call__, lambda held: held(0, [0])),
    "module": (notebook, read_strike),
    "built-in payoff": (js.Put, lambda held: held(0, [0])),
    "partial": (lambda strike: functools.partial(max, strike), lambda held: held(0)),
    "default": (lambda strike: lambda level=strike: level, lambda held: held()),
    "vmapped": (lambda strike: jax.vmap(lambda x: strike + x), lambda held: held(np.zeros(1))[0]),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_the_fingerprint_follows_whatever_holds_a_number(holder):
    hold, read = HOLDERS[holder]
    held = hold(40)

    def payoff(t, x):
        logging.getLogger(__name__).debug("traced")
        return read(held) - x[0]

    first = fingerprint(payoff)
    assert fingerprint(payoff) == first
    held = hold(41)
    assert fingerprint(payoff) != first


@pytest.mark.parametrize("scope", [{}, {"__name__": "__main__"}])
def test_a_script_is_followed_whatever_runs_it(scope):
    exec("strike = 40\ndef payoff(t, x): return strike - x[0]", scope)
    first = fingerprint(scope["payoff"])
    scope["strike"] = 41
    assert fingerprint(scope["payoff"]) != first


def test_installed_packages_are_not_walked(monkeypatch):
    def payoff(t, x):
        return pd.Series([40]).max() - x[0]

    first = fingerprint(payoff)
    monkeypatch.setattr(pd.Series, "max", min)
    assert fingerprint(payoff) == first


class Holder(eqx.Module):
    terms: Terms = eqx.field(static=True)

    def __call__(self, t, x):
        return self.terms(t, x)


@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: x.__call__, functools.partial, Holder], ids=range(4)
)
def test_an_attribute_changed_in_place_is_seen_through_any_callable(wrap):
    terms = Terms(40)
    payoff = wrap(terms)

    def marks():
        return [fingerprint(code) for code in user_code(js.Bermudan(payoff, [0.0]))]

    first = marks()
    assert marks() == first
    terms.strike = 41
    assert marks() != first


def test_a_changed_strike_is_priced_and_a_payoff_that_counts_its_calls_is_not_traced_again():
    settings, calls = {"strike": 40}, collections.Counter()

    def payoff(t, x):
        calls["payoff"] += 1
        return settings["strike"] - x[0]

    def value():
        return js.price(MODEL, js.Bermudan(payoff, [0.0]), method=PLAIN, key=KEY, paths=64).value

    assert value() == 4
    traced = calls["payoff"]
    assert value() == 4
    assert calls["payoff"] == traced
    settings["strike"] = 45
    assert value() == 9


class Walk(js.Model):
    spot: jax.Array
    rate: float
    volatility: "float"
    repeats: int = 1

    def step(self, start, end, state, normals):
        return state + self.volatility * jnp.sqrt(end - start) * normals


def test_ints_lists_and_pandas_in_a_users_model_are_parameters():
    plain = Walk([90, 110], 0, pd.Series([1, 2]))
    arrays = Walk(jnp.array([90.0, 110.0]), jnp.zeros(()), jnp.array([1.0, 2.0]))
    assert eqx.tree_equal(plain, arrays, typematch=True)
    assert type(plain.repeats) is int


def test_a_model_without_parameters_has_greeks():
    class Brownian(js.Model):
        def initial_state(self):
            return jnp.zeros(1)

        def step(self, start, end, state, normals):
            return state + jnp.sqrt(end - start) * normals

        def discount(self, start, end, state, normals):
            return jnp.ones(())

    option = js.Bermudan(js.Call(0), [1.0])
    found = js.greeks(Brownian(), option, method=PLAIN, sampler=js.Sobol(), paths=2**14, key=KEY)
    assert found.delta.value == pytest.approx(0.5, abs=1e-3)
    assert found.vega is found.rho is None
