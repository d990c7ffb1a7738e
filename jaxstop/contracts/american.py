"""One exercise, at any time up to maturity."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..support.arrays import Index, Numbers, as_array
from ..support.checks import NON_NEGATIVE, Domain, as_count
from .contract import ByMode, Contract, Rights, fractions_of
from .payoffs import Payoff, as_payoff


class TwoGrids(Rights):
    """One right on every date (mode 0), beside one on every other date (mode 1).

    What a grid loses to continuous exercise is proportional to its step, so twice the first
    value less the second cancels it.
    """

    @property
    def modes(self) -> int:
        return 2

    def allowed(self, date: Index) -> Bool[Array, " modes"]:
        return date % jnp.array([1, 2]) == 0

    def price(self, values: ByMode) -> Array:
        return 2 * values[0] - values[1]


class American(Contract):
    """The right to take `payoff` once, at any time from today to `maturity`.

    The price is extrapolated from grids of `steps` and `steps / 2` intervals on the same
    paths. `bounds` bounds the Bermudan option on the finer grid.
    """

    payoff: Payoff
    maturity: Float[Array, "..."]
    steps: int = eqx.field(static=True)

    def __init__(self, payoff: Any, maturity: Numbers, *, steps: Any = 96) -> None:
        self.payoff = as_payoff(payoff)
        self.maturity = as_array("maturity", maturity)
        self.steps = as_count("steps", steps, 2, 10**6)
        if self.steps % 2:
            raise ValueError(f"steps must be even, to hold a grid half as fine; got {steps}.")

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"maturity": NON_NEGATIVE}

    @property
    def schedule(self) -> Float[Array, " dates"]:
        return fractions_of(self.maturity, np.arange(self.steps + 1))

    def _payoff_under(self, model: Any) -> Payoff:
        return self.payoff

    def _rights(self) -> Rights:
        return TwoGrids()
