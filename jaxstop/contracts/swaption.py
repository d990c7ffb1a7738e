"""The right to enter an interest-rate swap."""

from collections.abc import Iterator, Mapping
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.rows import row_sum
from ..models.model import Source
from ..support.arrays import EitherArray, Numbers, Scalar, as_array, by_row, namespace
from ..support.checks import NON_NEGATIVE, Condition, Domain, as_flag
from ..support.host import numpy_unless_traced
from ..support.user_code import has_user_code
from .contract import Dated, as_dates
from .functions import FunctionPayoff
from .payoffs import Memory, Payoff, Prices
from .terms import SingleExercise, Terms


@runtime_checkable
class BondModel(Protocol):
    def bond_prices(self, time: Scalar, maturities: Array, short_rate: Array) -> Array: ...


class BermudanSwaption(Dated):
    """The right to enter a swap of a fixed rate against a floating leg worth par.

    The fixed coupons fall on the later dates and on `maturity`, and accrue since the date
    before. The model must have `bond_prices`, as `HullWhite` does.

    **Arguments:**

    - `fixed_rate`: the coupon a year, as a share of the notional.
    - `dates`: the increasing times, in years, at which the swap may be entered.
    - `maturity`: when the swap ends, after the last of the dates.
    - `payer`: True to pay the fixed coupons, False to receive them.
    - `notional`: the swap's principal.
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
        payer: bool = True,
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

    def terms(self, model: Source) -> Terms:
        if not isinstance(model, BondModel):
            raise ValueError(
                f"A BermudanSwaption needs a model of bond prices, such as HullWhite; got "
                f"{type(model).__name__}."
            )
        return SingleExercise(SwapValue(self, model))


class SwapValue(Payoff):
    swaption: BermudanSwaption
    model: BondModel

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        swap = self.swaption
        payments = jnp.append(swap.dates[1:], swap.maturity)
        bonds = self.model.bond_prices(time, jnp.maximum(payments, time), prices[0])
        accruals = jnp.where(payments > time, payments - swap.dates, 0)
        value = 1 - bonds[-1] - swap.fixed_rate * row_sum(by_row(accruals, bonds) * bonds)
        return swap.notional * (value if swap.payer else -value)

    def staged(self, assets: int) -> Payoff:
        if not has_user_code(self.model):
            return self
        # A model's `bond_prices` is promised paths on its trailing axes.
        one_path = FunctionPayoff(lambda t, x: self.amount(t, x[:, None], x[:0, None])[0])
        return one_path.staged(assets)

    def padded(self, length: int) -> Payoff:
        dates = _with_empty_periods(self.swaption.dates, self.swaption.maturity, length)
        return eqx.tree_at(lambda payoff: payoff.swaption.dates, self, dates)


@numpy_unless_traced
def _with_empty_periods(dates: EitherArray, maturity: EitherArray, length: int) -> Array:
    xp = namespace(dates, maturity)
    return xp.append(dates, xp.full(length - len(dates), maturity))
