"""The collateral agreement of a netting set."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend.rows import NEIGHBOURS, over_neighbours
from ..support.arrays import as_array
from ..support.checks import NON_NEGATIVE, Checked, Condition
from ..support.derivatives import smooth_step
from ..support.maths import clip, safe_sqrt
from ..support.types import Numbers

ByTime = Float[Array, "times paths"]

# For a derivative, a call is made in part if it is this near the minimum transfer: as a share of
# that, or of the calls' standard deviation if that is less.
_BAND = 0.25


class Collateral(Checked):
    """A two-way agreement to post collateral, for `exposure`. Amounts are in the book's currency.

    What is held at a time is what the netting set's value called for one margin period earlier:
    its excess over the threshold, on either side. It earns no interest over that period.

    **Arguments:**

    - `threshold`: the value, of either sign, up to which nobody posts collateral.
    - `minimum_transfer`: a call for a smaller change than this is not made.
    - `margin_period`: the margin period of risk, in years.
    - `independent_amount`: what we hold on top, whatever the value. It is negative if we post it.

    >>> agreement = Collateral(threshold=1e6, minimum_transfer=2.5e5, margin_period=10 / 252)
    """

    threshold: Float[Array, "..."]
    minimum_transfer: Float[Array, "..."]
    margin_period: Float[Array, "..."]
    independent_amount: Float[Array, "..."]

    domains: ClassVar = dict.fromkeys(
        ("threshold", "minimum_transfer", "margin_period"), NON_NEGATIVE
    )
    _limit_fields = "threshold", "minimum_transfer"

    def __init__(
        self,
        *,
        threshold: Numbers = 0.0,
        minimum_transfer: Numbers = 0.0,
        margin_period: Numbers = 14 / 365,
        independent_amount: Numbers = 0.0,
    ) -> None:
        self.threshold = as_array("threshold", threshold)
        self.minimum_transfer = as_array("minimum_transfer", minimum_transfer)
        self.margin_period = as_array("margin_period", margin_period)
        self.independent_amount = as_array("independent_amount", independent_amount)

    def _expectations(self) -> list[Condition]:
        slip = "margin_period is a year or more. If it is a number of days, divide it by 365"
        return [Condition(slip, lambda _, period: period < 1, (self.margin_period,))]

    def _called_for(self, values: Array) -> Array:
        return values - clip(values, -self.threshold, self.threshold)

    def _held(self, values: ByTime, is_smoothed: bool = False) -> tuple[ByTime, ByTime]:
        """After each of a run of margin calls on these values; and 1 where the call is made."""
        least = jnp.minimum(self.minimum_transfer, jnp.finfo(values.dtype).max)

        def call(held: Array, wanted: Array) -> tuple[Array, PyTree]:
            change = wanted - held
            made = jnp.where(abs(change) >= least, 1.0, 0.0)
            if is_smoothed:
                width = _BAND * jnp.minimum(least, _deviation(change))
                made = jnp.where(least > 0, smooth_step(abs(change) - least, width), 1)
            held = made * wanted + (1 - made) * held
            return held, (held, made)

        _, (held, made) = lax.scan(call, jnp.zeros_like(values[0]), self._called_for(values))
        return held + self.independent_amount, made


def _deviation(values: Float[Array, " paths"]) -> Float[Array, " paths"]:
    """Among neighbouring paths. It is exactly 0 where they all agree, as they do today."""
    above_least = values - over_neighbours(jnp.min, values)
    means = over_neighbours(jnp.sum, jnp.stack([above_least, above_least**2])) / NEIGHBOURS
    return safe_sqrt(means[1] - means[0] ** 2)
