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
from ..delivery import ByKind, Delivery, Record
from ..terms import Terms
from .swap_value import SwapValue


class EnteredSwap(Delivery):
    """A path's record has how much it holds of each kind, and then each leg's present coupon.

    The bits of a kind's number say which legs have started since the swap was entered.
    """

    value: SwapValue

    @property
    def times(self) -> Float[Array, " times"]:
        return numpy_call(np.maximum, merged([leg.periods for leg in self.value.legs]), 0)

    def padded(self, length: int) -> Delivery:
        return dataclasses.replace(self, value=self.value.padded(length))

    def blank(self, paths: int) -> Record:
        return jnp.zeros((self._kinds + len(self.value.legs), paths))

    def delivered(self, acting: Array, cash_under: Callable[[Terms], Array], terms: Terms) -> Array:
        return acting

    def weighed(
        self, actions: tuple[Action, ...], time: Scalar, prices: Prices, unit: Array | float
    ) -> tuple[Action, ...]:
        """A swap entered at the money matters later, so both sides of that boundary count."""
        signed = self.value.amount(time, prices, prices[:0]) / unit
        return actions[0], dataclasses.replace(actions[1], cash=signed, may_pay_off=True)

    def holdings(self, time: Scalar, prices: Prices, record: Record) -> tuple[ByKind, ByKind]:
        held, coupons = jnp.split(record, [self._kinds])
        worths = self.value.amount(time, prices, prices[:0])[None]
        for leg, coupon in zip(self.value.legs, coupons, strict=True):
            present = coupon * leg.current_bond(time, self.value.bonds(time, prices))
            worths = jnp.concatenate([worths, worths + present[None]])
        return held, worths

    def after(self, time: Scalar, prices: Prices, record: Record, delivered: Array) -> Record:
        held, coupons = jnp.split(record.at[0].add(delivered), [self._kinds])
        for number, leg in enumerate(self.value.legs):
            starts, coupon = leg.coupon_set_at(time, self.value.bonds(time, prices))
            started = jnp.zeros_like(held).at[np.arange(self._kinds) | 1 << number].add(held)
            held = jnp.where(starts, started, held)
            coupons = coupons.at[number].set(jnp.where(starts, coupon, coupons[number]))
        return jnp.concatenate([held, coupons])

    @property
    def _kinds(self) -> int:
        return 2 ** len(self.value.legs)
