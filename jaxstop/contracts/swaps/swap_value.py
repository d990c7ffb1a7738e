"""A swap as the payoff of the date on which it is entered."""

import dataclasses
import functools
import operator
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.user_code import has_user_code
from ...market.curve import TermStructure, integral, merged
from ...models.bonds import BondModel, bond_prices
from ...models.model import Model
from ...models.price_source import PriceSource
from ...payoffs.function_payoff import FunctionPayoff
from ...payoffs.payoff import Memory, Payoff, Prices
from ...support.arrays import namespace
from ...support.checks import Condition
from ...support.host import entries_of, numpy_unless_traced
from ...support.maths import safe_divide
from ...support.types import EitherArray, Scalar
from .leg import Bonds, Leg, with_empty_periods

# The start and the end of each period.
Spans = Float[EitherArray, "periods 2"]


class SwapValue(Payoff):
    """The worth of the periods that have not begun."""

    legs: tuple[Leg, ...]
    model: BondModel

    is_opaque = False

    @staticmethod
    def of(legs: tuple[Leg, ...], model: PriceSource) -> "SwapValue":
        bonds = as_bond_model(model)
        return SwapValue(tuple(_with_basis(leg, model) for leg in legs), bonds)

    def conditions(self) -> Iterator[Condition]:
        """The contract and the model have their own checked."""
        yield from ()

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        worths = (leg.later_periods(time, self.bonds(time, prices)) for leg in self.legs)
        return functools.reduce(operator.add, worths)

    def bonds(self, time: Scalar, prices: Prices) -> Bonds:
        return functools.partial(bond_prices, self.model, time, prices=prices)

    @property
    def is_smooth(self) -> bool:
        """Only the built-in models' bond prices are known to be."""
        return not has_user_code(self.model)

    def cancelled(self, value: Scalar, spot: Scalar) -> Scalar:
        """Each leg is worth about the notional."""
        return abs(jnp.concatenate([leg.notionals for leg in self.legs])).max()

    def last_payments(self, dates: Array) -> Array:
        return entries_of(merged([leg.periods for leg in self.legs]), -1)

    def staged(self, assets: int) -> Payoff:
        if not has_user_code(self.model):
            return self
        # A model's `bond_prices` is promised paths on its trailing axes.
        one_path = FunctionPayoff(lambda t, x: self.amount(t, x[:, None], x[:0, None])[0])
        return one_path.staged(assets)

    def padded(self, length: int) -> "SwapValue":
        legs = tuple(with_empty_periods(leg, length) for leg in self.legs)
        return dataclasses.replace(self, legs=legs)


def as_bond_model(model: PriceSource) -> BondModel:
    if not isinstance(model, BondModel):
        raise ValueError(
            f"A swap or a swaption needs a model of bond prices, such as HullWhite; got "
            f"{type(model).__name__}."
        )
    return model


def _with_basis(leg: Leg, model: PriceSource) -> Leg:
    floating, leg = leg.floating, dataclasses.replace(leg, floating=None)
    if floating is None or (floating.forecast_times is None and not has_projection(model)):
        return leg
    own = entries_of(leg.periods, np.arange(len(leg.amounts))[:, None] + [0, 1])
    forecast = own if floating.forecast_times is None else floating.forecast_times
    notionals, basis = notionals_and_basis(model, leg.notionals, own, forecast)
    return dataclasses.replace(leg, notionals=notionals, basis=basis)


def has_projection(model: PriceSource) -> bool:
    return (curves := model._curves) is not None and curves.projection is not None


def notionals_and_basis(
    model: PriceSource, notionals: Float[Array, " periods"], own: Spans, forecast: Spans
) -> tuple[Array, Array]:
    """Those of a `Leg`. The basis is what it is today, whatever rates do later."""
    rate, projection = model._curves or (None, None)
    if rate is None:
        accrued = _accrued_by_bonds(model, forecast), _accrued_by_bonds(model, own)
    else:
        accrued = (
            _accrued(rate if projection is None else projection, forecast),
            _accrued(rate, own),
        )
    return _scaled(notionals, own, forecast, *accrued)


@numpy_unless_traced
def _accrued(rate: TermStructure, times: Spans) -> Array:
    return integral(rate, *times.T)


def _accrued_by_bonds(model: PriceSource, times: Spans) -> Array:
    assert isinstance(model, Model) and isinstance(model, BondModel)
    bonds = bond_prices(model, jnp.zeros(()), jnp.ravel(times), model.initial_state()[:, None])
    return jnp.log(bonds[::2, 0] / bonds[1::2, 0])


@numpy_unless_traced
def _scaled(
    notionals: EitherArray,
    own: Spans,
    forecast: Spans,
    projected: EitherArray,
    accrued: EitherArray,
) -> tuple[Array, Array]:
    """A rate that is forecast over a longer time than its period moves its coupon the more."""
    xp = namespace(notionals, own, forecast, projected, accrued)
    stretch = safe_divide(forecast[:, 1] - forecast[:, 0], own[:, 1] - own[:, 0])
    basis = (safe_divide(xp.expm1(projected), stretch) - xp.expm1(accrued)) * xp.exp(-accrued)
    return xp.multiply(notionals, stretch), basis
