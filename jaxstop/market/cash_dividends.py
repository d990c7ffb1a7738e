"""Dividends of fixed amounts."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..support.arrays import namespace
from ..support.checks import NON_NEGATIVE, Checked
from ..support.host import numpy_unless_traced
from ..support.maths import matmul
from ..support.types import TIME_ROUNDING, EitherArray, Numbers, Scalar
from .curve import by_time

# A share of a time that is too short for prices to move in, and too long to be a rounding.
MOMENT = 1e-5


class CashDividends(Checked):
    """Amounts by which the price drops at given times.

    On an exercise date that is also a dividend time, the holder sees the price after the drop.
    Today differs: the spot is before a dividend at time 0, and exercise today sees the spot.

    **Arguments:**

    - `times`: increasing ex-dividend times in years. There may be none.
    - `amounts`: the cash paid at each, with a column an asset if they differ.
    """

    times: Float[Array, "..."]
    amounts: Float[Array, "..."]

    domains: ClassVar = {"times": NON_NEGATIVE, "amounts": NON_NEGATIVE}
    _increasing_fields = ("times",)

    def __init__(self, times: Numbers, amounts: Numbers) -> None:
        self.times, self.amounts = by_time(times, "amounts", amounts, least=0)

    def levels(self) -> PyTree:
        return self.amounts

    def paid(self, start: Scalar, end: Scalar) -> Array:
        return matmul(self._is_paid(start, end).astype(self.times.dtype), self.amounts)

    def paid_on_leaving(self, start: Scalar) -> Array:
        """A dividend today, which no step ends on."""
        return matmul(self._is_paid_on_leaving(start).astype(self.times.dtype), self.amounts)

    def falls_in(self, start: Scalar, end: Scalar) -> Bool[Array, ""]:
        """Whether a step pays any of them, even one of no amount."""
        return jnp.any(self._is_paid(start, end) | self._is_paid_on_leaving(start))

    def _is_paid(self, start: Scalar, end: Scalar) -> Bool[Array, " times"]:
        # A dividend on a date belongs to the step that ends there, however the two were rounded.
        times = self.times * (1 - TIME_ROUNDING)
        return (times > start) & (times <= end)

    def _is_paid_on_leaving(self, start: Scalar) -> Bool[Array, " times"]:
        return (self.times == 0) & (start <= 0)


def just_before(dividend_times: EitherArray) -> EitherArray:
    """The last moments at which the prices still hold their dividends."""
    return dividend_times * (1 - MOMENT)


@numpy_unless_traced
def just_after(times: EitherArray) -> Array:
    """So soon after these times that `just_before` leads back to before them."""
    return namespace(times).asarray(times * (1 + MOMENT / 2))
