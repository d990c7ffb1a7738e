"""What the paths of a valuation show, and whether that speaks against its price."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.rows import weighted_row_sum
from ..contracts.action import ISSUER
from ..contracts.richardson import GRIDS_APART
from ..core.process import amounts_on
from ..results.estimate import Estimate
from ..support.arrays import namespace, select, stop_gradient
from ..support.types import EitherArray, Scalar
from .valuation import PathAccount, Valuation

# The upper bound allows this many times the extrapolation for exercise between two dates.
_ALLOWANCE = 2
# A discrepancy counts if it passes this many standard errors, this share of the price, and this
# share of the spot. Fewer paths than the last number say too little about their own error.
_ERRORS, _SHARE_OF_PRICE, _SHARE_OF_SPOT, _LEAST_PATHS = 5.0, 1e-3, 1e-6, 1024
# The mean rests on few paths if it is as noisy as that of so many equal ones, and such a share.
_FEW_PATHS, _SMALL_SHARE = 200, 2e-3
# A grid of levels that loses more than this share of the price casts doubt on it.
_DOUBTFUL_LOSS = 2e-3

_PATHS_MISSING = (
    "the control variate does not average zero, so paths that matter are missing: use more paths, "
    "and importance=True in the method"
)
_COARSE_LEVELS = (
    f"the grid of levels loses over {_DOUBTFUL_LOSS:.1%} of the value: raise max_levels, or round "
    "the volumes to multiples of one unit"
)
_NOTHING_PAID = (
    "no path paid anything, so the price is 0 with no measure of its error: if the contract can "
    "pay, use more paths, and importance=True in the method"
)
_FEW_CARRY = (
    "a few paths carry the mean, so even its error is unreliable: use importance=True in the "
    "method, or more paths"
)


class PathMeans(NamedTuple):
    """The price, and what else is measured on the same paths."""

    value: Estimate
    european: Estimate
    premium: Estimate
    control_variate: Estimate
    grid_loss: Estimate  # to a grid of levels
    randomness: Estimate  # the share of paths that end elsewhere than their neighbour
    # With several grids alone:
    finest: Estimate | None = None  # the first one's value
    grid_gap: Estimate | None = None  # less the second's
    allowance: Estimate | None = None  # for exercise between its dates
    ceiling: Estimate | None = None  # the first with the allowance

    @staticmethod
    def on_paths(
        state: Array, account: PathAccount, valuation: Valuation
    ) -> Float[Array, "figures paths"]:
        value, extras = account.value[0], []
        if len(account.value) > 1:
            finest, gaps = value, account.value[:-1] - account.value[1:]
            lost = weighted_row_sum(valuation.extrapolation.weights, gaps)
            value, allowance = finest + lost, _ALLOWANCE * lost
            extras = [finest, gaps[0], allowance, finest + allowance]
        differs = (state[0] != jnp.roll(state[0], 1)).astype(value.dtype)
        checks = account.control_variate[0], account.grid_loss, differs
        return jnp.stack([value, account.european, value - account.european, *checks, *extras])

    @staticmethod
    def of(means: Estimate) -> "PathMeans":
        return PathMeans(*(select(means, row) for row in range(len(means.value))))


class KnownToday(eqx.Module):
    """What is known of a price without any paths."""

    payoff_today: Scalar  # 0 unless today is one of the dates
    is_alive: Bool[Array, ""]  # False if today's prices are past a barrier that is always watched
    spot: Scalar  # the largest
    widest_gap: Scalar
    is_option: bool = eqx.field(static=True)
    issuer_decides: bool = eqx.field(static=True)
    has_european: bool = eqx.field(static=True)

    @staticmethod
    def of(valuation: Valuation) -> "KnownToday":
        process = stop_gradient(valuation.process)
        terms, state, first = process.terms, process.state_today(), process.schedule.times[1]
        prices = state[: process.assets]
        survival = terms.payoff.survival(prices)
        is_open = (first == 0) & (True if survival is None else survival > 0)
        payoff = jnp.where(is_open, amounts_on(terms, process.assets, first, state)[0], 0)
        spot, widest_gap = abs(prices).max(), valuation.extrapolation.widest_gap
        kind = terms.is_option, ISSUER in terms.deciders, terms.has_european
        barriers = terms.payoff.continuous_barriers().items()
        is_alive = jnp.all(jnp.array([(side * (x - prices) > 0).all() for side, x in barriers]))
        return KnownToday(payoff[0], is_alive, spot, widest_gap, *kind)


def doubts(figures: PathMeans, known: KnownToday, paths: int) -> dict[str, EitherArray]:
    """From each cause of doubt, with its mend, to whether there is evidence of it."""
    figures, xp = stop_gradient(figures), namespace(figures)
    price, error = figures.value.value, figures.value.stderr

    def is_real(excess: EitherArray, error: EitherArray) -> EitherArray:
        least = xp.maximum(_SHARE_OF_PRICE * abs(price), _SHARE_OF_SPOT * known.spot)
        return (excess > _ERRORS * error) & (excess > least) & (paths >= _LEAST_PATHS)

    premium, control_variate, gap = figures.premium, figures.control_variate, figures.grid_gap
    refit = "fit with the default method, or with more paths and a richer basis"
    side, sign = ("above", 1) if known.issuer_decides else ("below", -1)
    poor = f"the price is {side} the European value, so the policy is poor: {refit}"
    found = {poor: is_real(sign * premium.value, premium.stderr)} if known.has_european else {}
    found[_PATHS_MISSING] = is_real(abs(control_variate.value), control_variate.stderr)
    loss, is_random = abs(figures.grid_loss.value), figures.randomness.value > 0
    is_large = loss > _DOUBTFUL_LOSS * abs(price)
    found[_COARSE_LEVELS] = is_large & is_real(loss, figures.grid_loss.stderr)
    found[_NOTHING_PAID] = (price == 0) & (error == 0) & is_random & known.is_alive
    if known.is_option:
        is_below = (known.payoff_today > 0) & is_real(known.payoff_today - price, error)
        found[f"the price is below the payoff today: {refit}"] = is_below
        found[f"the price of an option is negative: {refit}"] = is_real(-price, 0 * error)
        carriers = min(_FEW_PATHS, _SMALL_SHARE * paths)
        found[_FEW_CARRY] = (abs(price) < carriers**0.5 * error) & is_real(error, 0 * error)
    if gap is not None:
        found[GRIDS_APART] = is_real(abs(gap.value) - known.widest_gap * abs(price), gap.stderr)
    return found
