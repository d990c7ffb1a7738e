"""Choose a drift of the draws, by Girsanov's theorem, that makes rare exercise common."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..backend.compilation import compiled
from ..backend.rows import weighted_row_sum
from ..core.market import Move
from ..core.process import Process, own_side
from ..core.simulation import Simulation, simulation_of
from ..core.trajectory import walk_forward
from ..samplers.independent import fixed_normals, tabulated_normals
from ..support.arrays import namespace
from ..support.host import numpy_unless_traced
from ..support.maths import inner, matmul, safe_divide
from ..support.types import EitherArray, Index

# Past this many factors a pilot cannot locate the money.
MAX_SHIFTED_FACTORS = 16
_IMPORTANCE_PATHS = 4096
# The pilot adds this variance to one factor's whole move, and so reaches 8 standard deviations.
# With more factors it adds less to each, by this power of their number, or few weights would count.
_EXTRA_VARIANCE, _EXTRA_VARIANCE_DECAY = 6.0, 0.75
# Exercise is rare when the payoff's squared mean is below this share of its mean square.
_RARE = 0.07
# The shares of the way to the money that are tried.
_SHIFT_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
# A shift also adds noise to the fit, so it must cut the second moment by this factor.
_LEAST_GAIN = 2


def girsanov_shift(process: Process) -> Float[Array, " factors"] | None:
    """The shift of the draws that makes rare exercise common, or zero if that does not help."""
    factors = simulation_of(process.market, "importance changes the draws").factors
    if factors > MAX_SHIFTED_FACTORS or not process.terms.is_option:
        return None
    return _best_shift(*_wide_paths(process))


def _extra_variance(factors: int) -> float:
    return _EXTRA_VARIANCE / factors**_EXTRA_VARIANCE_DECAY


@compiled
def _wide_paths(process: Process) -> tuple[Float[Array, " paths"], Float[Array, "factors paths"]]:
    """On paths that end far wider than the model's: the best discounted payoff, and the end."""
    market, schedule, paths = process.market, process.schedule, _IMPORTANCE_PATHS
    assert isinstance(market, Simulation)
    push = tabulated_normals(market.factors, paths, _extra_variance(market.factors) ** 0.5)

    def shares_of(date: Index) -> Array:
        starts, ends = market.grid(schedule, date)
        return schedule.horizon_shares(ends - starts)

    @jax.jit
    def noise(date: Index) -> Array:
        count = market.draws_per_step
        normals = fixed_normals(market.factors + date * count, count, paths)
        return normals.reshape(-1, *push.shape) + shares_of(date)[:, None, None] * push

    def visit(carry: PyTree, date: Array, move: Move) -> tuple[PyTree, None]:
        discount, best, end = carry
        seen = own_side(process.observe(lambda time, prices, rest: prices, date, move))
        discount *= seen.discount * seen.weight
        end += weighted_row_sum(shares_of(date), noise(date))
        return (discount, jnp.maximum(best, discount * seen.amounts[0]), end), None

    start = jnp.ones(paths), jnp.zeros(paths), jnp.zeros_like(push)
    _, (_, best, end), _ = walk_forward(process, process.start(paths), noise, visit, start)
    return best, end


@numpy_unless_traced
def _best_shift(best: EitherArray, end: EitherArray) -> Array:
    """The direction is the payoff-weighted mean; the length has the least second moment."""
    xp, extra = namespace(best, end), _extra_variance(len(end))
    best = safe_divide(best, best.max())
    likelihoods = xp.exp(-xp.sum(end**2, 0) / 2 * extra / (1 + extra))
    weights = likelihoods / likelihoods.sum()
    mean = xp.sum(weights * best)
    shifts = xp.array(_SHIFT_SHARES)[:, None] * safe_divide(inner(end, weights * best), mean)
    ratios = xp.exp(xp.sum(shifts**2, 1, keepdims=True) / 2 - matmul(shifts, end))
    moments = inner(ratios, weights * best**2)
    helps = (mean**2 < _RARE * moments[0]) & (_LEAST_GAIN * moments.min() < moments[0])
    return xp.where(helps, shifts[moments.argmin()], 0)
