"""How fitted values change with the parameters.

A price needs no derivative of its fit, since the policy is optimal for it. An exposure is made of
fitted values, and jumps where the policy's boundary moves, so it does. The derivative of a
continuation value is the conditional mean of that of the cash which follows. So what the fixed fit
leaves of that cash is regressed once more, for its derivative alone.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.chunks import Chunks, power_of_two_below
from ...backend.compilation import compiled
from ...backend.loops import redone
from ...core.market import Move
from ...core.process import Observation, Process, count_features
from ...core.trajectory import walk_forward
from ...methods.decision_rule import DecisionRule
from ...regression.designs.design import dispersed_paths, points_of
from ...regression.solvers.basis_matrix import BasisMatrix
from ...regression.solvers.gram import InverseGram
from ...regression.solvers.linear_fit import LinearFit
from ...regression.solvers.regressor import Sample
from ...samplers.draws import Draws
from ...support.arrays import select, stop_gradient, zeros
from ...support.types import Scalar

# All paths are held at once, in about this many numbers.
_STORED_NUMBERS, _PATHS = 2e7, (2**12, 2**16)


@compiled
def fit_derivative(
    process: Process, rule: DecisionRule, draws: Draws, dispersion: Scalar
) -> LinearFit:
    """For each date, a fit that is 0 and has the derivative which the rule's own fit lacks."""
    features = count_features(rule.features, process.assets, process.size)
    width = process.schedule.length * (process.size + features + process.terms.modes)
    paths = min(max(power_of_two_below(_STORED_NUMBERS / width), _PATHS[0]), _PATHS[1])
    chunks, dates = Chunks(paths, paths), jnp.arange(process.schedule.length, dtype=jnp.int32)

    def observations() -> Observation:
        start, noise, _ = dispersed_paths(process, dispersion, draws, chunks.batch(0))

        def observe(_: None, date: Array, move: Move) -> tuple[None, Observation]:
            return None, process.observe(rule.features, date, move)

        move = jax.eval_shape(lambda: process.move(0, start, noise(0), antithetic=True))
        blank = zeros(jax.eval_shape(observe, None, dates[0], move)[1])
        return walk_forward(process, start, noise, observe, None, padding=blank, antithetic=True)[2]

    def backward(cash: Array, inputs: tuple[Array, Observation]) -> tuple[Array, LinearFit]:
        date, seen = inputs
        points = points_of(seen)
        left = cash - rule.continuation(date, points)
        sample = Sample(select(stop_gradient(points), None), chunks)
        fit = _projected(sample, rule, (left - stop_gradient(left))[None])
        return jnp.where(date <= rule.last, rule.step_back(date, seen, cash), 0), fit

    # Reverse mode simulates again, or it would keep the paths of every contract.
    @jax.checkpoint
    def fits() -> LinearFit:
        nothing = jnp.zeros((process.terms.modes, paths))
        return lax.scan(redone(backward), nothing, (dates, observations()), reverse=True)[1]

    return fits()


def _projected(sample: Sample, rule: DecisionRule, targets: Array) -> LinearFit:
    # A fit that takes the payoff has a derivative in the strike that jumps at the money.
    matrix = BasisMatrix(sample, rule.basis, in_the_money=rule.terms.is_option, clip=True)
    inverse = InverseGram.of_sample(matrix)
    projections = matrix.project(inverse.standardization, targets)
    return inverse.fit(matrix, targets, projections, payoff_share=0.0, residual_passes=0)
