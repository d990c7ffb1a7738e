"""What `price` returns."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from ..backend.staging import staged_in
from ..contracts.action import ISSUER
from ..methods.method import Method
from ..methods.no_regression import NoRegression
from ..methods.quadrature import Quadrature
from ..support.arrays import namespace, to_device
from ..support.display import Rows, numbers
from ..support.host import entries_of, numpy_call, numpy_unless_traced
from ..support.settings import with_usual_promotion
from ..support.types import EitherArray
from .estimate import Estimate, table_of
from .policy import Policy
from .result import Table
from .status import Status

# A premium this many standard errors below zero is no accident; nor is one past this rounding.
_SIGNIFICANT_ERRORS, _ROUNDING = 3.5, 1e-5


class Price(Estimate):
    """What `price` returns. By Monte Carlo it is the value of a fitted policy on fresh paths.

    For a book, each figure has an entry for each contract. `policy` and the figures by date are
    then None.

    **Attributes:**

    - `value`, `stderr`: the price and its standard error, or on the lattice its numerical error.
    - `european`: an `Estimate` of exercise on the last date alone, on the same paths.
    - `premium`: an `Estimate` of the rest. Both are None for a contract that has no such form:
      `Storage`, `VolumeSwing`, a `Swing` with `min_rights`, and a `CustomContract`.
    - `exercise_probability`: for each date, the chance of doing anything but go on.
    - `expected_level`: the mean of what is held after each date: a volume, the rights left, a mode,
      or 1 for a contract that goes on. None for an option with one right.
    - `expected_cash_flow`: likewise of what each date pays, discounted to today. The figures by
      date carry no derivative.
    - `below_european`: whether the policy does significantly worse than never exercising early.
    - `policy`, `method`: the policy that was valued, and how it was fitted.
    - `status`: why the figures are NaN or in doubt, if they are.
    - `total`: for a book, an `Estimate` of the sum of the prices times the positions.
    - `policies`: for a book, each contract's policy. The lattice fits one when it is asked for.
      It is None under `jit`, `vmap` or `grad`, on the lattice if you gave code of your own, and if
      an entry of `volatility=` is NaN.
    """

    european: Estimate | None
    premium: Estimate | None
    # The chance of exercise by date, and then any level and cash flow; or how to find them.
    _profile: Float[Array, "..."] | Partial | None
    policy: Policy | None
    status: Status
    total: Estimate | None = None
    policies: Sequence[Policy] | None = None
    # Today's price of the currency that the profile is in, if that is not the value's.
    _exchange_rate: Float[Array, "..."] | None = None

    @property
    def exercise_probability(self) -> Float[Array, "..."] | None:
        return self._by_date(0)

    @property
    def expected_level(self) -> Float[Array, "..."] | None:
        return self._by_date(1)

    @property
    def expected_cash_flow(self) -> Float[Array, "..."] | None:
        flows, rate = self._by_date(2), self._exchange_rate
        if flows is None or rate is None:
            return flows
        return numpy_call(np.multiply, flows, entries_of(rate, (..., None)))

    @property
    def method(self) -> Method | Quadrature | NoRegression | None:
        return None if self.policy is None else self.policy.method

    @property
    def below_european(self) -> Bool[Array, "..."]:
        if self.european is None or self.premium is None:
            return to_device(np.zeros(self.value.shape, bool))
        issuer_decides = self.policy is not None and ISSUER in self.policy._terms.deciders
        return _is_loss(self.premium, self.european.value, issuer_decides)

    def _by_date(self, row: int) -> Float[Array, "..."] | None:
        rows = self._rows_by_date()
        return None if rows is None or row >= rows.shape[-2] else numpy_call(np.take, rows, row, -2)

    def _rows_by_date(self) -> Float[Array, "..."] | None:
        if not isinstance(self._profile, Partial):
            return self._profile
        assert self.policy is not None
        count = self.policy.dates.shape[-1]

        def find(profile: Partial, status: Status) -> Array:
            return status.guard(profile()[:, :count])

        for _ in self.value.shape:  # The axes of any `vmap` that made this result.
            find = jax.vmap(find)
        return with_usual_promotion(find)(self._profile, self.status)

    def __getstate__(self) -> dict[str, object]:
        """A traced function cannot be pickled, so the figures that need one are found now."""
        return vars(self) | ({"_profile": self._rows_by_date()} if staged_in(self._profile) else {})

    def _with_european(self, has_european: bool) -> "Price":
        return self if has_european else dataclasses.replace(self, european=None, premium=None)

    def _values(self) -> PyTree:
        return tuple(x.value for x in (self, self.european, self.premium) if x is not None)

    def _table(self) -> Table:
        figures = {"value": self, "european": self.european, "premium": self.premium}
        return table_of(figures, self._contract_axis)

    def _rows(self) -> Rows:
        rows = [("value", self._text())]
        if self.european is not None and self.premium is not None:
            rows.append(("European", self.european._text()))
            rows.append(("early-exercise premium", self.premium._text()))
        if self.total is not None:
            rows.append(("total", self.total._text()))
        if self.policy is None:
            return rows + self.status.rows()
        if not isinstance(self._profile, Partial):
            chances = np.asarray(self.exercise_probability)
            rows.append(("exercise by date", numbers(chances.round(4))))
        return rows + self.policy._footer(self.status)


@numpy_unless_traced
def _is_loss(premium: Estimate, european: EitherArray, issuer_decides: bool) -> Array:
    gain = -premium.value if issuer_decides else premium.value
    rounding = _ROUNDING * namespace(european).abs(european)
    return gain < -_SIGNIFICANT_ERRORS * premium.stderr - rounding
