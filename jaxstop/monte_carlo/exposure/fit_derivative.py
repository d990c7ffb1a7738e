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
from ...backend.loops import redone, when
from ...core.market import Move
from ...core.process import Observation, Process, count_features
from ...core.trajectory import walk_forward
from ...methods.decision_rule import DecisionRule
from ...regression.bases.local_basis import LocalBasis
from ...regression.designs.design import dispersed_paths, points_of
from ...regression.solvers.basis_matrix import BasisMatrix
from ...regression.solvers.gram import InverseGram
from ...regression.solvers.linear_fit import LinearFit
from ...regression.solvers.regressor import Sample
from ...samplers.draws import Draws
from ...support.arrays import select, stop_gradient, zeros
from ...support.types import Scalar

# All paths are held at once, in about this many numbers.
_STORED_NUMBERS, _FEWEST_PATHS = 2e7, 2**12


@compiled
def fit_derivative(
    process: Process, rule: DecisionRule, draws: Draws, dispersion: Scalar, most_paths: int
) -> LinearFit:
    """For each date, a fit that is 0 and has the derivative which the rule's own fit lacks."""
    features = count_features(rule.features, process.assets, process.size)
    width = process.schedule.length * (process.size + features + process.terms.modes)
    paths = max(min(power_of_two_below(_STORED_NUMBERS / width), most_paths), _FEWEST_PATHS)
    chunks, dates = Chunks(paths, paths), jnp.arange(process.schedule.length, dtype=jnp.int32)

    def observations() -> Observation:
        start, noise, _ = dispersed_paths(process, dispersion, draws, chunks.batch(0))

        def observe(_: None, date: Array, move: Move) -> tuple[None, Observation]:
            return None, process.observe(rule.features, date, move)

        move = jax.eval_shape(lambda: process.move(0, start, noise(0), antithetic=True))
        blank = zeros(jax.eval_shape(observe, None, dates[0], move)[1])
        return walk_forward(process, start, noise, observe, None, padding=blank, antithetic=True)[2]

    def backward(cash: Array, inputs: tuple[Array, Observation]) -> tuple[Array, LinearFit]:
        """The dates that only pad the schedule are skipped."""
        blank = zeros(jax.eval_shape(on_date, *inputs, cash)[1])
        update = redone(lambda before: on_date(*inputs, before[0]))
        return when(inputs[0] <= rule.last, update, (cash, blank))

    @jax.jit
    def on_date(date: Array, seen: Observation, cash: Array) -> tuple[Array, LinearFit]:
        points = points_of(seen)
        left = cash - rule.continuation(date, points)
        sample = Sample(select(stop_gradient(points), None), chunks)
        fit = _projected(sample, rule, date, (left - stop_gradient(left))[None])
        return rule.step_back(date, seen, cash), fit

    # Reverse mode simulates again, or it would keep the paths of every contract.
    @jax.checkpoint
    def fits() -> LinearFit:
        nothing = jnp.zeros((process.terms.modes, paths))
        return lax.scan(redone(backward), nothing, (dates, observations()), reverse=True)[1]

    return fits()


def _projected(sample: Sample, rule: DecisionRule, date: Array, targets: Array) -> LinearFit:
    is_local = isinstance(rule.basis, LocalBasis)
    # A fit that takes the payoff has a derivative in the strike that jumps at the money.
    matrix = BasisMatrix(sample, rule.basis, rule.terms.is_option and not is_local, clip=True)
    own = rule.fit_after(date - 1).fit
    standardization = (
        own.standardization if is_local and isinstance(own, LinearFit) else matrix.whitening()
    )
    counts, sums, _ = matrix.gram(standardization)
    inverse = InverseGram.of_sums(matrix, standardization, counts, sums)
    projections = matrix.project(standardization, targets)
    return inverse.fit(matrix, targets, projections, payoff_share=0.0, residual_passes=0)
