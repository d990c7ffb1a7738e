"""What `exposure` returns."""

from collections.abc import Hashable, Mapping
from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

from ..market.curve import Curve, TermStructure, as_term, integral
from ..support.arrays import as_array, namespace, stop_gradient
from ..support.checks import NON_NEGATIVE, UNLIKELY_RATE, no_percentage, with_fields, within
from ..support.display import Rows, numbers
from ..support.host import numpy_unless_traced
from ..support.maths import safe_divide
from ..support.types import EitherArray, Numbers
from .estimate import Estimate, table_of
from .result import Result, Table, time_axis
from .status import Status


class ErrorSources(eqx.Module):
    """What the error of a sum over the times is found from. The times are on the last axis."""

    # The replicates' deviations from their mean, in units whose squares add up to its variance.
    deviations: Float[Array, "..."]
    bias: Float[Array, "..."]  # of the fitted values

    @staticmethod
    def of(
        sums: Float[EitherArray, "replicates ..."], paths: int, bias: EitherArray
    ) -> "ErrorSources":
        xp, count = namespace(sums), len(sums)
        deviations = (sums - sums.mean(0)) / paths * (count / (count - 1)) ** 0.5
        return ErrorSources(xp.moveaxis(deviations, 0, -2), xp.asarray(bias))


class Contributions(Estimate):
    """A figure for each contract and time."""

    times: Float[Array, "..."]

    def _table(self) -> Table:
        axes = {"contract": self._labels or None, **time_axis(self.times)}
        return table_of({"value": self}, axes)


class Exposure(Result):
    """What `exposure` returns. Each figure is an `Estimate` with an entry for each time.

    The exposure on a path is the netting set's value, less any collateral that is held.

    **Attributes:**

    - `times`: in years from today.
    - `expected_positive`: the mean of the exposure where it is positive, discounted to today.
    - `expected_negative`: likewise where it is negative, so at most 0. Without collateral the two
      add up to today's worth of all that is still to be paid.
    - `potential`: the `quantile` of the positive exposure, in money of its time.
    - `quantile`: the share of paths on which that is not passed.
    - `status`: why the figures are NaN or in doubt, if they are.
    - `contributions`: with `allocate`, each contract's part of `expected_positive`. It has a row
      for each contract, in the book's order.
    - `values`, `collateral`, `discounts`: with `keep_paths`, the netting set's value, any
      collateral that is held, and the discount factor to today. Each is an array with a row for
      each path and a column for each time.
    """

    times: Float[Array, "..."]
    expected_positive: Estimate
    expected_negative: Estimate
    potential: Estimate
    quantile: Float[Array, "..."]
    status: Status
    contributions: Estimate | None = None
    values: Float[Array, "..."] | None = None
    collateral: Float[Array, "..."] | None = None
    discounts: Float[Array, "..."] | None = None
    # By the name of each figure that an adjustment sums.
    _errors: Mapping[str, ErrorSources] = eqx.field(default_factory=dict)

    def cva(self, intensity: Curve | Numbers, recovery: Numbers) -> Estimate:
        """The credit valuation adjustment: the expected loss from the counterparty's default.

            (1 - recovery) * sum of expected_positive[i] * (Q(times[i - 1]) - Q(times[i]))

        Q is the chance of surviving to a time, and the first interval starts today. The default is
        independent of the market.

        **Arguments:**

        - `intensity`: the counterparty's chance of default a year, a number or a `Curve`.
        - `recovery`: the share of the exposure that is recovered, from 0 to 1.

        **Returns:** an `Estimate`, which is 0 or more.
        """
        return self._expected_loss("expected_positive", intensity, recovery)

    def dva(self, intensity: Curve | Numbers, recovery: Numbers) -> Estimate:
        """The debit valuation adjustment, which is the counterparty's `cva` against us.

        **Arguments:**

        - `intensity`: our own chance of default a year, a number or a `Curve`.
        - `recovery`: the share of what we owe that is recovered, from 0 to 1.

        **Returns:** an `Estimate`, which is 0 or more.
        """
        return self._expected_loss("expected_negative", intensity, recovery, sign=-1)

    def cva_shares(self, intensity: Curve | Numbers, recovery: Numbers) -> Estimate:
        """Each contract's share of the `cva`, for an exposure that was found with `allocate=True`.

        **Arguments:**

        - `intensity`, `recovery`: as for `cva`.

        **Returns:** an `Estimate` with an entry for each contract. They add up to the `cva`, and
        that of a contract which lowers the exposure is negative.
        """
        if self.contributions is None:
            raise ValueError(
                "The shares need each contract's part: call exposure with allocate=True."
            )
        shares = self._expected_loss("contributions", intensity, recovery)
        return shares._with_labels(self._labels)

    def _expected_loss(
        self,
        name: str,
        intensity: Curve | Numbers,
        recovery: Numbers,
        sign: int = 1,
    ) -> Estimate:
        intensity, recovery = as_term("intensity", intensity), as_array("recovery", recovery)
        rates = intensity.values if isinstance(intensity, Curve) else intensity
        status = Status.of(
            [
                *(intensity.conditions() if isinstance(intensity, Curve) else ()),
                within("intensity", rates, NON_NEGATIVE),
                within("recovery", recovery, (0.0, 1.0)),
            ]
        ).expecting([no_percentage("intensity", rates, UNLIKELY_RATE)])
        status.warn()
        return _loss(
            getattr(self, name).value,
            self._errors[name],
            self.times,
            intensity,
            recovery,
            sign,
            status,
        )

    def _with_labels(self, labels: tuple[Hashable, ...]) -> Self:
        parts = None if self.contributions is None else self.contributions._with_labels(labels)
        return with_fields(self, _labels=labels, contributions=parts)

    def _table(self) -> Table:
        names = "expected_positive", "expected_negative", "potential"
        return table_of({name: getattr(self, name) for name in names}, time_axis(self.times))

    def _rows(self) -> Rows:
        return [
            ("times", numbers(self.times)),
            ("expected positive", self.expected_positive._text()),
            ("expected negative", self.expected_negative._text()),
            (f"potential, at {numbers(self.quantile)}", self.potential._text()),
            *self.status.rows(),
        ]


@numpy_unless_traced
def _loss(
    exposures: EitherArray,
    errors: ErrorSources,
    times: EitherArray,
    intensity: TermStructure,
    recovery: EitherArray,
    sign: int,
    status: Status,
) -> Estimate:
    xp = namespace(exposures, errors, times, intensity, recovery, status)
    starts = xp.concatenate([0 * times[..., :1], times[..., :-1]], -1)
    survival = xp.exp(-integral(intensity, 0 * starts, starts))
    weights = (1 - recovery) * survival * -xp.expm1(-integral(intensity, starts, times))
    # A result of `vmap` has leading axes, and the contributions have one more after those.
    weights = weights.reshape(*times.shape[:-1], *(1,) * (exposures.ndim - times.ndim), -1)
    noise, bias = (
        (errors.deviations * weights[..., None, :]).sum(-1),
        (errors.bias * weights).sum(-1),
    )
    terms = stop_gradient(xp.concatenate([noise, bias[..., None]], -1))
    # Scaled first: squares of very small or large amounts leave float32's range.
    scale = abs(terms).max(-1, keepdims=True)
    error = scale[..., 0] * xp.sqrt(xp.sum(safe_divide(terms, scale) ** 2, -1))
    return status.guard(Estimate(sign * (exposures * weights).sum(-1), error))
