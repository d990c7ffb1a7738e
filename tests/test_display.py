"""Summaries, plots and progress bars."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxstop as js
from reference import cases

from .common import DATES, KEY, MODEL, PLAIN, PUT, put_policy, unoptimised


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (26.15234, 0.0036, "26.1523 ± 0.0036"),
        (4361234.0, 1234.0, "4361200 ± 1200"),
        (20.0, 0.0, "20 ± 0"),
        (np.nan, np.nan, "nan ± nan"),
        ([1.0, 2.0], [0.5, 0.01], "[1.00 ± 0.50, 2.000 ± 0.010]"),
    ],
)
def test_digits_match_the_error(value, stderr, text):
    assert repr(js.Estimate(jnp.array(value), jnp.array(stderr))) == str(text)


def test_a_users_text_stays_text():
    def features(t, state):
        return state

    features.__name__ = "<script>"
    method = dataclasses.replace(PLAIN, features=features)
    assert "<script>" in repr(method)
    assert "&lt;script&gt;" in method._repr_html_()
    assert "<script>" not in method._repr_html_()


def test_results_print_short():
    result = js.price(MODEL, PUT, key=KEY)
    assert len(str(result).splitlines()) < 10
    assert "4.36" in str(result)
    assert "<table" in result._repr_html_()


@pytest.mark.slow
@unoptimised
def test_progress_shows_a_bar_and_leaves_nothing_when_off(capsys):
    options = {"method": PLAIN, "key": KEY, "paths": 64, "outer_paths": 128, "inner_paths": 64}
    jax.block_until_ready(js.bounds(MODEL, PUT, progress=True, **options))
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "fit: 100%" in shown
    assert "upper bound: 100%" in shown
    assert not jax.make_jaxpr(lambda: js.bounds(MODEL, PUT, **options).upper.value)().effects


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_boundary_of_a_put_rises_to_the_strike(ax):
    assert js.plot_exercise_boundary(put_policy(), ax=ax) is ax
    dates, prices = ax.lines[0].get_data()
    np.testing.assert_allclose(dates, DATES)
    assert (np.diff(prices) > 0).all()
    assert prices[-1] == pytest.approx(40, abs=0.1)
    assert list(ax.lines[1].get_ydata()) == [40, 40]


def test_a_picture_fades_only_where_the_fit_had_no_paths(ax):
    js.plot_continuation_value(put_policy(), 0, limits=(10, 45), ax=ax)
    (veil,) = ax.collections[-1].get_paths()
    assert veil.vertices[:, 0].min() == 10 and 20 < veil.vertices[:, 0].max() < 28


def test_never_exercising_early_is_a_normal_picture(ax):
    result = js.price(js.BlackScholes(36.0, -0.1, 0.2), PUT, key=KEY)
    for plot, argument in (
        (js.plot_exercise_boundary, result.policy),
        (js.plot_exercise_probability, result),
    ):
        ax.clear()
        assert [text.get_text() for text in plot(argument, ax=ax).texts] == [
            "Never exercised early"
        ]


def test_continuation_value_is_drawn_against_the_payoff(ax):
    continuation, payoff = js.plot_continuation_value(put_policy(), 1, limits=(30, 50), ax=ax).lines
    assert payoff.get_ydata()[0] == 10 > continuation.get_ydata()[0] > 9
    difference = ax.figure.axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(difference, continuation.get_ydata() - payoff.get_ydata())


@unoptimised
def test_two_assets_have_a_region_and_no_boundary(ax):
    policy = js.fit(*cases.max_call(2, 4), method=PLAIN, key=KEY)
    (shaded,) = js.plot_exercise_region(policy, 2, ax=ax).collections[0].get_paths()
    inside = shaded.contains_points([(150, 80), (80, 150), (90, 90), (120, 120)])
    assert inside.tolist() == [True, True, False, False]
    with pytest.raises(ValueError, match="state of 1 price"):
        js.plot_exercise_boundary(policy, ax=ax)


@unoptimised
def test_coverage_shows_the_measure_where_it_is(ax):
    band = js.plot_measure_coverage(MODEL, PUT, js.LogNormal(np.log(50), 0.1), ax=ax).collections[0]
    heights = band.get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(
        [heights.min(), heights.max()], 50 * np.exp([-0.233, 0.233]), rtol=0.02
    )
