"""The Bellman step and the fitters, on plain arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop.backend.chunks import Chunks
from jaxstop.contracts.action import ENDED, HOLD, HOLDER, ISSUER, Action, decided_by
from jaxstop.contracts.terms import SingleExercise
from jaxstop.core.bellman import bellman
from jaxstop.methods.boundary_correction import boundary_correction
from jaxstop.methods.decision_rule import DecisionRule
from jaxstop.monte_carlo.valuation import act
from jaxstop.regression.solvers.linear import NormalEquations, Projection
from jaxstop.regression.solvers.regressor import Points, Sample

from .common import internal, unoptimised

pytestmark = [internal, unoptimised]

MODES, PATHS = 3, 200


def random_actions(generator, count):
    """Cash of either sign; some actions are barred, the first among them, but never the last."""
    shape = (MODES, PATHS)
    return tuple(
        Action(
            jnp.asarray(generator.normal(size=shape), jnp.float32),
            generator.choice([ENDED, *range(MODES)], MODES),
            jnp.asarray((generator.random(shape) < 0.7) | (number == count - 1)),
        )
        for number in range(count)
    )


@pytest.mark.parametrize("decider", [HOLDER, ISSUER])
def test_the_step_agrees_with_a_search_over_all_actions(decider):
    generator = np.random.default_rng(0)
    actions = tuple(decided_by(decider, action) for action in random_actions(generator, 4))
    fitted, later, held = generator.normal(size=(3, MODES, PATHS)).astype(np.float32)

    def worths(values):
        with_ended = np.vstack([values, np.zeros(PATHS)])
        return np.array([action.cash + with_ended[action.next_mode.clip(-1)] for action in actions])

    liking = np.where([a.allowed for a in actions], decider * worths(fitted), -99)
    best = liking.argmax(0)[None]
    decision = bellman(actions, jnp.asarray(fitted))
    realised = np.take_along_axis(worths(later), best, 0)[0]
    np.testing.assert_allclose(decision.value, np.take_along_axis(worths(fitted), best, 0)[0], 1e-6)
    np.testing.assert_allclose(decision.realised(jnp.asarray(later)), realised, 1e-6)
    np.testing.assert_array_equal(decision.acts, best[0] > 0)
    # Carrying a position forward must be worth what carrying the values back is.
    cash, position, _ = act(decision, jnp.asarray(held))
    np.testing.assert_allclose(
        (cash + position * later).sum(0), (held * realised).sum(0), atol=1e-5
    )


def test_two_parties_decide_in_turn_and_each_can_reply_to_the_other():
    hold, call, convert, other = np.random.default_rng(1).normal(size=(4, 1, PATHS)).astype("f4")
    actions = HOLD, decided_by(ISSUER, Action(call, ENDED)), Action(convert, ENDED)
    decision = bellman(actions, jnp.asarray(hold))
    np.testing.assert_array_equal(decision.value, np.maximum(convert, np.minimum(call, hold)))
    replies = {
        HOLDER: np.maximum(convert, np.where(call < hold, call, other)),
        ISSUER: np.where(convert > np.minimum(call, hold), convert, np.minimum(call, other)),
    }
    for decider, best in replies.items():
        reply = bellman(decision.left_to(decider), jnp.asarray(other))
        np.testing.assert_array_equal(reply.value, best)


def test_an_action_that_cannot_pay_off_is_not_taken_but_floors_the_value():
    payoff = jnp.array([0.0, 1.0, 1.0])
    stop = Action(payoff, ENDED, may_pay_off=payoff > 0)
    decision = bellman((HOLD, stop), jnp.array([[-2.0, 0.5, 1.0]]))
    assert decision.acts.tolist() == [[False, True, False]]
    assert decision.value.tolist() == [[0, 1, 1]]


def sample_of(features, payoff):
    points = Points(jnp.asarray(features)[None], (jnp.asarray(payoff)[None],))
    return Sample(points, Chunks(len(payoff), len(payoff)))


@pytest.mark.parametrize("kind", ["normal equations", "projection"])
@pytest.mark.parametrize("degree", [2, 4])
def test_each_region_gets_its_own_least_squares_fit(kind, degree):
    generator = np.random.default_rng(0)
    x = generator.uniform(-1, 1, (3, 8192)).astype(np.float32)
    x[1] += x[0]
    payoff, targets = np.maximum(x[0], 0), np.exp(x[:2]) + generator.normal(size=(2, 8192))
    basis = js.Hermite(degree=degree)
    regressor = (
        Projection(basis, True, 0, None)
        if kind == "projection"
        else NormalEquations(basis, True, 0)
    )

    @jax.jit
    def fitted(sample, targets):
        fit = regressor.fit(regressor.prepare(sample, 0), sample, targets[None])
        return fit(basis, jax.tree.map(lambda x: x[0], sample.points))

    ours = np.asarray(fitted(sample_of(x, payoff), jnp.asarray(targets, jnp.float32)))
    for region in (payoff > 0, payoff == 0):
        matrix = np.prod(x[None, :, region].astype(float) ** basis.exponents(3)[..., None], 1).T
        theirs = matrix @ np.linalg.lstsq(matrix, targets[:, region].T)[0]
        np.testing.assert_allclose(ours[:, region], theirs.T, atol=5e-3)


def test_the_boundary_correction_is_the_error_of_the_fit_at_the_boundary():
    payoff = np.linspace(0, 2, 2**14, dtype=np.float32)
    rule = DecisionRule(
        None, js.RawPrices(), js.Hermite(degree=0), SingleExercise(js.Put(1)), jnp.int32(1)
    )
    # The fit is 1, so its boundary is at a payoff of 1. It is 0.05 too low there alone.
    truth = 1 + 0.05 * (abs(payoff - 1) < 0.5)
    flat = jax.tree_util.Partial(lambda basis, points: jnp.ones_like(points.features))
    sample = sample_of(payoff[None], payoff)
    correction = boundary_correction(rule, 0, flat, sample, jnp.asarray(truth)[None, None])
    np.testing.assert_allclose(correction, [0.05], rtol=1e-3)
