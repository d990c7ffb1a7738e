"""The prices of zero-coupon bonds, in any model that implies them."""

from typing import Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..market.curve import TermStructure, integral
from ..support.maths import by_row
from ..support.types import Scalar
from .price_source import PriceSource

# The scope that the built-in models' bond and forward prices are traced in, for a payoff to show.
BOND_PRICES = "jaxstop_bond_prices"
# The scope around those that are asked of the model which is being priced.
OWN_BOND_PRICES = "jaxstop_own_bonds"


@runtime_checkable
class BondModel(Protocol):
    def bond_prices(self, time: Scalar, maturities: Array, rates: Array, /) -> Array: ...


def bond_prices(
    model: BondModel, time: Scalar, maturities: Array, prices: Float[Array, "assets *paths"]
) -> Array:
    """Those that have matured are worth 1."""
    inputs = getattr(model, "bond_inputs", 1)
    rates = prices[0] if inputs == 1 else prices[:inputs]
    return model.bond_prices(time, jnp.where(maturities >= time, maturities, time), rates)


class KnownRates(eqx.Module):
    """Rates that do not move."""

    rate: TermStructure

    def bond_prices(self, time: Scalar, maturities: Array, rates: Array, /) -> Array:
        bonds = jnp.exp(-integral(self.rate, time, maturities))
        return by_row(bonds, rates[None]) * jnp.ones_like(rates)


def bonds_of(model: PriceSource) -> BondModel | None:
    """None if the model discounts in a way of its own, and does not say what bonds are worth."""
    model = model._without_default()
    if isinstance(model, BondModel):
        return model
    rate = getattr(model, "rate", None)
    return None if rate is None or has_own_discount(model) else KnownRates(rate)


def has_own_discount(model: PriceSource) -> bool:
    """Whether a user wrote it."""
    discount = getattr(type(model._without_default()), "discount", None)
    return discount is not None and not discount.__module__.startswith("jaxstop.")
