"""What the default regression sees of the state.

The choice follows from types and shapes, never from values, so it holds under `jit`, `vmap` and
`grad` and in any units. What does depend on values is kept in arrays.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.compilation import compiled
from ..backend.rows import row_max, row_min
from ..contracts.memory import KnockOut
from ..contracts.payoffs import Basket, Geometric, MaxCall, MinPut, Vanilla
from ..models.model import AssetMoments
from ..process.pilots import asset_moments
from ..process.process import Process, count_features
from ..regression.features import (
    Features,
    Largest,
    LogPrices,
    RawPrices,
    Smallest,
    Underlying,
)
from ..regression.summaries import BasketMoments, OrderStatistics, ProbedFeatures
from ..support.arrays import safe_divide

# How many times a power of each feature counts towards the degree; the last holds for the rest.
Costs = tuple[int, ...]

# Up to this many assets a polynomial can afford to see them all.
_FEW_ASSETS = 5
# The two leading prices matter most, and each later rank less.
_RANK_COSTS = (1, 1, 2, 2, 3)
# Unlike assets: three ranks, with what is known of the leader between the second and the third.
_UNLIKE_RANKS, _UNLIKE_COSTS = 3, (1, 1, 2, 2, 2, 3)
# The basket, and then its make-up, which only shifts the value.
_BASKET_COSTS = (1, 2)
_PROBED_COSTS = (1,) * _FEW_ASSETS + (2,)
# A payoff is probed on prices this many times as wide as on the last date, so that it pays on
# some. A change under this share of its largest amount is rounding.
_PROBE_SPREAD, _PROBE_ROUNDING = 2.0, 1e-4


class Chosen(eqx.Module):
    features: Features
    costs: Costs = eqx.field(static=True)
    count: int = eqx.field(static=True)


@compiled
def default_features(process: Process) -> Chosen:
    features, costs = _of_prices(process)
    # The rest of the state comes first among the features.
    costs = (1,) * (process.size - process.assets) + costs
    return Chosen(features, costs, count_features(features, process.assets, process.size))


def _of_prices(process: Process) -> tuple[Features, Costs]:
    assets, log, payoff = process.assets, process.market.positive, process.terms.payoff
    every_price = LogPrices() if log else RawPrices()
    if assets == 1:
        return every_price, (1,)
    core, count = payoff.core(), min(assets, _FEW_ASSETS)
    moments = asset_moments(process.market, process.schedule)
    if isinstance(core, MaxCall | MinPut):
        if moments.alike:
            ranked = Largest if isinstance(core, MaxCall) else Smallest
            return ranked(count=count, log=log), _RANK_COSTS
        sign, ranks = jnp.asarray(float(core.sign)), min(assets, _UNLIKE_RANKS)
        return OrderStatistics(sign, moments, ranks, log), (1,) if assets == 2 else _UNLIKE_COSTS
    if isinstance(core, Vanilla) and not isinstance(payoff, KnockOut):
        if isinstance(core, Geometric) and process.market.is_lognormal:
            return Underlying(core, log=True), (1,)
        if isinstance(core, Basket) and assets > 2:
            return BasketMoments(core, moments, log and core.weights is None), _BASKET_COSTS
        if assets == 2:
            return every_price, (1,)
    return _probe(process, moments, count), _PROBED_COSTS


def _probe(process: Process, moments: AssetMoments, count: int) -> ProbedFeatures:
    """Test on scattered prices whether the payoff reads only an extreme, or ignores their order."""
    payoff, time = process.terms.payoff, process.schedule.horizon
    prices = process.market.final_prices(process.schedule, _PROBE_SPREAD)
    memory, is_few = (
        process.start(prices.shape[1])[process.market.size :],
        len(prices) <= _FEW_ASSETS,
    )

    def amount(prices: Array) -> Array:
        return payoff.amount(time, prices, payoff.remember(0, time, prices, memory))

    amounts, pull_back = jax.vjp(amount, prices)

    def unchanged(other: Array) -> Array:
        changes = amount(jnp.broadcast_to(other, prices.shape)) - amounts
        return jnp.abs(changes).max() <= _PROBE_ROUNDING * jnp.abs(amounts).max()

    reads_smallest = unchanged(row_min(prices))
    is_ranked = reads_smallest | unchanged(row_max(prices))
    if moments.alike and is_few:
        is_ranked |= unchanged(jnp.sort(prices, 0))
    slope = jnp.nan_to_num(pull_back(jnp.ones_like(amounts))[0]).sum(1)
    sign = jnp.where(reads_smallest, -1.0, 1.0).astype(prices.dtype)
    return ProbedFeatures(
        OrderStatistics(sign, moments, count, process.market.positive),
        is_ranked.astype(prices.dtype),
        safe_divide(slope, jnp.abs(slope).sum()),
        sees_every_price=is_few,
    )
