"""Features that `choose_method` builds for many assets, from what it knows of them."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..contracts.payoffs import Basket
from ..models.model import Traits
from ..support.arrays import (
    Scalar,
    by_row,
    product,
    row_max,
    row_min,
    row_sum,
    safe_divide,
    safe_sqrt,
)
from ..support.kernels import kernel
from .features import Features, Rows, largest_rows, logarithm

# Up to this many assets a polynomial can afford to see them all.
FEW_ASSETS = 5
# Rivals are weighed over this share of the horizon.
_LOOK_AHEAD = 0.08


class Contest(Features):
    """The leading prices, the largest if `sign` is 1 and the smallest if it is -1.

    Sorting forgets which asset is which. For unlike assets, what matters of that follows the
    two leaders: the first one's deviation and yield, and the threat that any rival passes it.
    """

    sign: Float[Array, ""]
    traits: Traits
    count: int = eqx.field(static=True)
    log: bool = eqx.field(static=True)

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        def scale(rows: Array) -> Array:
            return logarithm(rows) if self.log else rows

        ranked = largest_rows(self.sign * prices, self.count)
        leaders = scale(self.sign * ranked)
        if self.traits.alike:
            return leaders
        leads = self.sign * prices == ranked[0]
        is_second = self.sign * prices == ranked[1]
        behind = self.sign * (leaders[0] - scale(prices))
        own, rivals = kernel(self._rivalry, leads, is_second, behind)
        return jnp.stack([*leaders[:2], *own, *rivals[:1], *leaders[2:], *rivals[1:]])

    def _rivalry(self, leads: Array, is_second: Array, behind: Array) -> tuple[list, list]:
        traits = self.traits
        leader = safe_divide(leads.astype(behind.dtype), row_sum(leads.astype(behind.dtype)))
        deviations, yields = by_row(traits.deviations, leads), by_row(traits.yields, leads)
        own_deviation, own_yield = row_sum(leader * deviations), row_sum(leader * yields)
        own = [own_deviation] * traits.deviations.ndim + [own_yield] * traits.yields.ndim
        if len(leads) == 2:
            return own[:1], []
        correlation = (
            product(traits.correlation, leader) if traits.correlation.ndim else traits.correlation
        )
        variance = deviations**2 + own_deviation**2 - 2 * correlation * deviations * own_deviation
        reach = jnp.broadcast_to(safe_sqrt(_LOOK_AHEAD * variance), leads.shape)
        if self.log:
            behind += self.sign * _LOOK_AHEAD * (yields - own_yield)
        threats = reach * jnp.exp(-safe_divide(jnp.maximum(behind, -reach), reach))
        return own, [row_sum(jnp.where(leads, 0, threats)), row_max(jnp.where(is_second, reach, 0))]


class Composition(Features):
    """A basket, then what its make-up implies: its variance, and its yield if they differ."""

    payoff: Basket
    traits: Traits
    log: bool = eqx.field(static=True)

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        traits, holdings = self.traits, self.payoff.weighted(prices)
        basket, size = row_sum(holdings), row_sum(jnp.abs(holdings))
        risks = holdings * by_row(traits.deviations, prices)
        if traits.correlation.ndim:
            variance = row_sum(risks * product(traits.correlation, risks))
        else:
            own, common = row_sum(risks**2), row_sum(risks) ** 2
            variance = (1 - traits.correlation) * own + traits.correlation * common
        features = [
            logarithm(basket) if self.log else basket,
            safe_divide(safe_sqrt(variance), size),
        ]
        if traits.yields.ndim:
            features.append(safe_divide(row_sum(holdings * by_row(traits.yields, prices)), size))
        return jnp.stack(features)


class Probed(Features):
    """For a payoff known only by its values: a `Contest` if probing showed that one suits it.

    Otherwise every price, or for many assets three sums of them, one along the payoff's mean
    slope; then their extremes, where there is room. The choice is an array, so it can be traced.
    """

    contest: Contest
    is_contest: Float[Array, ""]
    slope: Float[Array, "..."]

    def of_prices(self, time: Scalar, prices: Rows) -> Array:
        log, ranked = self.contest.log, self.contest.of_prices(time, prices)
        plain = logarithm(prices) if log else prices
        extremes = jnp.stack([row_max(plain), row_min(plain)])
        if len(prices) > FEW_ASSETS:
            sums = (row_sum(by_row(self.slope, prices) * prices), row_sum(prices), row_sum(plain))
            plain = jnp.stack(sums)
        plain = jnp.concatenate([plain, extremes])[: len(ranked)]
        padding = jnp.zeros_like(ranked[len(plain) :])
        return jnp.where(self.is_contest > 0, ranked, jnp.concatenate([plain, padding]))
