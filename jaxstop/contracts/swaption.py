"""The right to enter an interest-rate swap."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arrays import Numbers, Scalar, as_array, by_row, row_sum
from ..support.checks import NON_NEGATIVE, Condition, Domain, as_flag
from .contract import Dated, as_dates
from .payoffs import Memory, Payoff, Prices


class BermudanSwaption(Dated):
    """Enter, on one of `dates`, a swap of `fixed_rate` against a floating leg worth par.

    The fixed coupons fall on the later dates and on `maturity`, and accrue since the date
    before. A payer pays them. The model must have `bond_prices`, as `HullWhite` does.
    """

    fixed_rate: Float[Array, "..."]
    dates: Float[Array, "..."]
    maturity: Float[Array, "..."]
    payer: bool = eqx.field(static=True)
    notional: Float[Array, "..."]

    def __init__(
        self,
        fixed_rate: Numbers,
        dates: Numbers,
        maturity: Numbers,
        payer: Any = True,
        notional: Numbers = 1.0,
    ) -> None:
        self.fixed_rate = as_array("fixed_rate", fixed_rate)
        self.dates = as_dates(dates)
        self.maturity = as_array("maturity", maturity)
        self.payer = as_flag("payer", payer)
        self.notional = as_array("notional", notional)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"notional": NON_NEGATIVE}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield Condition(
            "maturity must come after the last of the dates",
            lambda _, maturity, dates: maturity > dates[-1],
            (self.maturity, self.dates),
        )

    def _payoff_under(self, model: Any) -> Payoff:
        if not hasattr(model, "bond_prices"):
            raise ValueError(
                f"A BermudanSwaption needs a model of bond prices, such as HullWhite; got "
                f"{type(model).__name__}."
            )
        return SwapValue(self, model)


class SwapValue(Payoff):
    swaption: BermudanSwaption
    model: Any

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        swap = self.swaption
        payments = jnp.append(swap.dates[1:], swap.maturity)
        bonds = self.model.bond_prices(time, jnp.maximum(payments, time), prices[0])
        accruals = jnp.where(payments > time, payments - swap.dates, 0)
        value = 1 - bonds[-1] - swap.fixed_rate * row_sum(by_row(accruals, bonds) * bonds)
        return swap.notional * (value if swap.payer else -value)
