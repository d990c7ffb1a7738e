"""The swap that a swaption has become, which an exposure follows to its end."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...market.curve import merged
from ...payoffs.payoff import Prices
from ...support.host import numpy_call
from ...support.types import Scalar
from ..action import Action
from ..delivery import Delivery, Record
from ..terms import Terms
from .swap_value import SwapValue


class EnteredSwap(Delivery):
    """A path's record has how much of it is held, and then each leg's present coupon on that."""

    value: SwapValue

    @property
    def times(self) -> Float[Array, " times"]:
        return numpy_call(np.maximum, merged([leg.periods for leg in self.value.legs]), 0)

    def padded(self, length: int) -> Delivery:
        return dataclasses.replace(self, value=self.value.padded(length))

    def blank(self, paths: int) -> Record:
        return jnp.zeros((1 + len(self.value.legs), paths))

    def delivered(self, acting: Array, cash_under: Callable[[Terms], Array], terms: Terms) -> Array:
        return acting

    def weighed(
        self, actions: tuple[Action, ...], time: Scalar, prices: Prices, unit: Array | float
    ) -> tuple[Action, ...]:
        """A swap entered at the money matters later, so both sides of that boundary count."""
        signed = self.value.amount(time, prices, prices[:0]) / unit
        return actions[0], dataclasses.replace(actions[1], cash=signed, may_pay_off=True)

    def worth(self, time: Scalar, prices: Prices, record: Record) -> Float[Array, " paths"]:
        held, *coupons = record
        worth = held * self.value.amount(time, prices, prices[:0])
        for leg, coupon in zip(self.value.legs, coupons, strict=True):
            worth += coupon * leg.current_bond(time, self.value.bonds(time, prices))
        return worth

    def after(self, time: Scalar, prices: Prices, record: Record, delivered: Array) -> Record:
        held, coupons = record[0] + delivered, []
        for leg, earlier in zip(self.value.legs, record[1:], strict=True):
            starts, coupon = leg.coupon_set_at(time, self.value.bonds(time, prices))
            coupons.append(jnp.where(starts, held * coupon, earlier))
        return jnp.stack([held, *coupons])
