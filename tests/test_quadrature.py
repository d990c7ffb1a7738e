"""One asset on the lattice: prices, errors, Greeks and policies against independent answers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import jaxstop as js
from reference import barriers, cases, chains, europeans, grids, sweep

from .common import (
    DATES,
    KEY,
    MARKET,
    MODEL,
    PLAIN,
    PUT,
    assert_lower_bound,
    assert_matches,
    compiles_nothing,
    grid_put,
    unoptimised,
)
from .models import CASES, OwnModel

pytestmark = unoptimised

AMERICAN = js.American(js.Put(40.0), 1.0)
# The references that share the programs of other tests.
QUICK_ROWS = ("American put", "put, 4 dates")


def slow_unless(is_quick, value, name):
    return pytest.param(value, id=name, marks=() if is_quick else pytest.mark.slow)


def has_one_number_of_state(row):
    model = cases.build(row["model"])
    return "value" in row and model.initial_state().size == 1


@pytest.mark.parametrize(
    "row",
    [
        slow_unless(row["name"].startswith(QUICK_ROWS), row, row["name"])
        for row in filter(has_one_number_of_state, cases.ROWS)
    ],
)
def test_every_reference_price_with_one_number_of_state(row):
    result = js.price(*cases.problem(row))
    assert float(result) == pytest.approx(row["value"], rel=3e-4)
    assert result.stderr < 1e-3 * abs(result.value)


def test_random_options_are_accurate_and_their_errors_honest():
    options = [case._replace(sign=-1) for case in chains.random_options(30, seed=2)]
    results = [js.price(*sweep.problem(case)) for case in options]
    misses = np.array([float(x) - sweep.quantlib(c) for x, c in zip(results, options, strict=True)])
    errors = np.array([x.stderr for x in results])
    assert np.sqrt(np.mean(misses**2)) < 5e-4
    assert (abs(misses) <= errors).mean() > 2 / 3 and (abs(misses) <= 4 * errors).all()
    assert errors.max() < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("number", range(1000, 1030))
def test_from_an_hour_to_fifty_years(number):
    outcome = sweep.outcome(sweep.draw(number), None)
    assert abs(outcome.miss) < 1, outcome


@pytest.mark.parametrize(
    "case",
    [
        slow_unless(case.kind is OwnModel, case, case.kind.__name__)
        for case in CASES
        if case.kind not in (js.Heston, js.HullWhite)
    ],
)
def test_a_european_and_its_gradient_under_each_model(case):
    def truth(**changes):
        return case.oracle(105.0, 1.5, **case.parameters | changes)

    def value(model):
        return js.price(model, js.Bermudan(js.Put(105.0), [1.5])).value

    price, slopes = eqx.filter_value_and_grad(value)(
        case.kind(**jax.tree.map(jnp.float32, case.parameters))
    )
    assert price == pytest.approx(truth(), rel=1e-4)
    for name, at in case.parameters.items():
        slope = grids.slope(lambda x, name=name: truth(**{name: x}), at, 1e-3 * abs(at))
        assert getattr(slopes, name) == pytest.approx(slope, rel=3e-3), name


@pytest.mark.slow
def test_a_model_whose_step_forgets_the_state():
    class Offers(js.Model):
        spot: float = 0.0
        rate: float = 0.0

        def step(self, start, end, state, normals):
            return jax.scipy.special.ndtr(normals)

    truth = 0.5
    for _ in range(4):
        truth = (1 + truth**2) / 2
    sale = js.price(Offers(), js.Bermudan(lambda t, x: x[0], [1, 2, 3, 4, 5]))
    assert float(sale) == pytest.approx(truth, rel=3e-4)


@pytest.mark.slow
def test_barriers_and_corners():
    watched = js.Bermudan(js.KnockOut(js.Put(40.0), 44.0, 28.0, continuous=True), [1.0])
    truth = barriers.european(-1, 40.0, **MARKET, upper=44.0, lower=28.0)
    assert_matches(js.price(MODEL, watched), truth, 3e-4, errors=1)

    # Seen only at maturity, a barrier takes a put at its level and a digital away.
    dated = js.Bermudan(js.KnockOut(js.Put(40.0), lower=32.0), [1.0])
    put = [europeans.black_scholes(strike, 1.0, **MARKET) for strike in (40.0, 32.0)]
    digital = grids.slope(lambda x: europeans.black_scholes(x, 1.0, **MARKET), 32.0, 1e-3)
    assert_matches(js.price(MODEL, dated), put[0] - put[1] - 8 * digital, 3e-4, errors=1)

    capped = js.American(lambda t, x: jnp.minimum(x[0], 42) - 36, 1.0)
    truth = barriers.european(1, 36.0, **MARKET, upper=42.0, rebate=6.0)
    assert_matches(js.price(MODEL, capped), truth, 1e-3, errors=1)


@pytest.mark.slow
def test_a_digital_has_greeks_but_no_derivative_in_its_strike():
    def digital(strike):
        return js.Bermudan(lambda t, x: jnp.where(x[0] < strike, 1.0, 0.0), [1.0])

    def truth(spot):
        return np.exp(-0.06) * norm.cdf((np.log(40 / spot) - 0.04) / 0.2)

    found = js.greeks(MODEL, digital(40.0))
    assert float(found.price) == pytest.approx(truth(36.0), abs=1e-5)
    assert float(found.delta) == pytest.approx(grids.slope(truth, 36.0, 1e-3), rel=1e-4)
    in_strike = jax.grad(lambda strike: js.price(MODEL, digital(strike)).value)(40.0)
    assert in_strike == pytest.approx(-0.9 * grids.slope(truth, 36.0, 1e-3), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "maturity", "truth"),
    [
        ({}, 0.0, 4.0),
        ({"volatility": 0.0}, 1.0, 4.0),
        ({"volatility": 0.0, "rate": -0.1}, 1.0, 40 * np.exp(0.1) - 36),
        ({"rate": 0.0}, 1.0, europeans.black_scholes(40.0, 1.0, 36.0, 0.0, 0.2)),
        ({"spot": 4e3}, 1.0, 0.0),
    ],
)
def test_limits_have_their_right_values(changes, maturity, truth):
    result = js.price(js.BlackScholes(**MARKET | changes), js.American(js.Put(40.0), maturity))
    assert float(result) == pytest.approx(truth, rel=3e-5, abs=1e-9)


def test_other_numbers_compile_nothing_and_the_price_scales():
    usual = js.price(MODEL, AMERICAN)
    with compiles_nothing():
        for scale in (1e-4, 1e6):
            model = js.BlackScholes(36 * scale, 0.06, 0.2)
            result = js.price(model, js.American(js.Put(40 * scale), 1.0))
            assert float(result) / scale == pytest.approx(float(usual), rel=1e-5)


@pytest.mark.slow
def test_the_greeks_of_a_bermudan():
    found, slopes = js.greeks(MODEL, PUT), {"delta": "spot", "vega": "volatility", "rho": "rate"}
    for greek, name in slopes.items():
        truth = grids.slope(lambda x, name=name: grid_put(**{name: x}), MARKET[name], 1e-3)
        assert float(getattr(found, greek)) == pytest.approx(truth, rel=3e-3)
    gamma = (grid_put(spot=36.2) - 2 * grid_put() + grid_put(spot=35.8)) / 0.04
    assert float(found.gamma) == pytest.approx(gamma, rel=3e-3)


@pytest.mark.slow
def test_an_americans_greeks_are_right_and_smooth_in_the_spot():
    for spot in np.linspace(91, 125, 9):
        case = sweep.Case(-1, spot, 1.0, 0.25, 0.05, 0.02)
        found = js.greeks(*sweep.problem(case))
        for name, truth in chains.greeks(case).items():
            assert float(getattr(found, name)) == pytest.approx(truth, rel=3e-3), (spot, name)


@pytest.mark.slow
@pytest.mark.parametrize("maturity", [0.003, 0.05, 1.0])
@pytest.mark.parametrize("spot", [50.0, 70.0])
def test_a_put_that_is_exercised_today_has_no_gamma(spot, maturity):
    found = js.greeks(*sweep.problem(sweep.Case(-1, spot, maturity, 0.2, 0.04, 0.0)))
    assert float(found.delta) == pytest.approx(-1, abs=1e-5)
    assert float(found.gamma) == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_the_second_derivative_under_jit_and_vmap():
    def value(spot):
        return js.price(js.BlackScholes(spot, 0.06, 0.2), PUT).value

    spots = np.array([34.0, 40.0])
    truths = [np.dot([grid_put(spot=x + h) for h in (-0.2, 0, 0.2)], [25, -50, 25]) for x in spots]
    gammas = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(value))))(spots)
    np.testing.assert_allclose(gammas, truths, rtol=3e-3)


def test_a_bad_value_under_vmap_spoils_only_its_own_element():
    result = jax.vmap(lambda x: js.price(js.BlackScholes(36.0, 0.06, x), PUT))(
        jnp.array([0.2, -0.2])
    )
    np.testing.assert_allclose(result.value, [grid_put(), np.nan], rtol=1e-4)
    assert "element [1]: volatility" in result.status.message


@pytest.mark.slow
def test_float64():
    with jax.enable_x64():
        model, option = js.BlackScholes(**MARKET), js.Bermudan(js.Put(40.0), DATES)
        result, book = js.price(model, option), js.price(model, [option] * 70)
    assert result.value.dtype == book.value.dtype == np.float64
    np.testing.assert_allclose([float(result), *book.value.tolist()], grid_put(), rtol=1e-5)


def test_monte_carlo_confirms_a_saved_policy(tmp_path):
    exact = js.price(MODEL, PUT)
    js.save(exact.policy, tmp_path / "put.npz")
    policy = js.load(tmp_path / "put.npz")
    assert eqx.tree_equal(policy, exact.policy, typematch=True)
    sampled = js.price(MODEL, PUT, policy=policy, paths=2**17, key=KEY)
    assert_lower_bound(sampled, float(exact), loss=0, accuracy=1e-5)
    np.testing.assert_allclose(exact.exercise_probability, sampled.exercise_probability, atol=2e-3)
    assert_matches(exact.european, europeans.black_scholes(40.0, 1.0, **MARKET), errors=1)


@pytest.mark.slow
def test_bounds_leave_its_policy_next_to_no_gap():
    found = js.bounds(MODEL, PUT, method=js.Quadrature(), key=KEY)
    low, high = found.interval(0.999)
    assert low < float(js.price(MODEL, PUT)) < high
    assert found.gap.value < 1e-4


def test_its_policy_answers_and_plots():
    policy, spots = js.fit(MODEL, PUT), np.array([28.0, 36.0, 45.0])
    truths = [grid_put(dates=DATES[:2], spot=spot) for spot in spots]
    np.testing.assert_allclose(policy.continuation_value(1, spots), truths, rtol=3e-4)
    assert policy.should_exercise(1, spots).tolist() == [True, False, False]
    _, prices = js.plot_exercise_boundary(policy, ax=Figure().subplots()).lines[0].get_data()
    assert (np.diff(prices) > 0).all() and prices[-1] == pytest.approx(40, abs=0.1)


def test_steps_that_are_narrower_than_a_cell_have_an_honest_error():
    daily = js.Bermudan(js.Put(40.0), js.evenly_spaced(1.0, 365))
    result = js.price(MODEL, daily, method=js.Quadrature(points=64))
    assert_matches(result, grid_put(dates=daily.dates), errors=2)
    assert result.stderr < 0.02


@pytest.mark.slow
def test_a_lattice_that_is_too_coarse_is_warned_of():
    """It must span the jumps, and so cannot resolve the little diffusion between them."""
    with pytest.warns(js.AccuracyWarning, match="more points"):
        js.price(js.Merton(40.0, 0.06, 0.02, 0.1, -0.5, 0.4), AMERICAN)


@pytest.mark.parametrize(
    ("model", "contract", "why"),
    [
        (*cases.max_call(2), "2 assets"),
        (js.Heston(36.0, 0.06, 0.04, 1.0, 0.04, 0.3, -0.6), PUT, "state has 2 numbers"),
        (MODEL, js.Bermudan(js.RunningAverage(js.Put(40.0)), DATES), "remembers the path"),
        (js.Paths(np.ones((4, 4)), DATES, 0.0), PUT, "given Paths"),
    ],
)
def test_a_problem_that_it_cannot_serve_asks_for_a_key(model, contract, why):
    for verb in (js.price, js.fit):
        with pytest.raises(ValueError, match=f"{why}.*Pass a key"):
            verb(model, contract)


@pytest.mark.parametrize("options", [{"paths": 1024}, {"method": PLAIN}, {"control": True}])
def test_an_option_of_monte_carlo_asks_for_a_key(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.*Pass a key"):
        js.price(MODEL, PUT, **options)


def test_it_exports_for_accelerators_without_callbacks(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    function = jax.jit(lambda spot: js.price(js.BlackScholes(spot, 0.06, 0.2), AMERICAN).value)
    exported = jax.export.export(function, platforms=["cuda", "tpu"])(36.0)
    assert "stablehlo.while" in exported.mlir_module()
    assert "custom_call" not in exported.mlir_module()
