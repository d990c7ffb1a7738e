"""The value of a policy on fresh paths: a lower bound on the price if the holder decides."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.chunks import Batch
from ..backend.compilation import compiled
from ..induction.methods import Method
from ..induction.policy import Policy
from ..support.arrays import EitherArray, namespace, stop_gradient
from ..support.display import Rows, numbers
from ..support.host import numpy_unless_traced
from ..support.progress import tick
from ..support.status import Status
from .estimate import Estimate, PathSums
from .evidence import Figures, Yardsticks, doubts
from .valuer import Valuer, status_after

# A premium this many standard errors below zero is no accident; nor is one past this rounding.
_SIGNIFICANT_ERRORS, _ROUNDING = 3.5, 1e-5


class Price(Estimate):
    """The out-of-sample value of a policy, and what happened on its paths. `price` returns one.

    **Attributes:**

    - `value`, `stderr`: the price and its standard error.
    - `european`: an `Estimate` of exercise on the last date alone, on the same paths.
    - `premium`: an `Estimate` of the rest.
    - `exercise_probability`: one entry a date. It carries no derivative.
    - `below_european`: whether the policy does significantly worse than never exercising early.
    - `policy`, `method`: the policy that was valued, and how it was fitted.
    - `status`: why the figures are NaN or in doubt, if they are.
    """

    european: Estimate
    premium: Estimate
    exercise_probability: Float[Array, "..."]
    policy: Policy
    status: Status

    @property
    def method(self) -> Method:
        return self.policy.method

    @property
    def below_european(self) -> Bool[Array, "..."]:
        return _is_loss(self.premium, self.european.value, self.policy._terms.issuer_decides)

    def _rows(self) -> Rows:
        rows = [
            ("value", self._text()),
            ("European", self.european._text()),
            ("early-exercise premium", self.premium._text()),
            ("exercise by date", numbers(np.asarray(self.exercise_probability).round(4))),
        ]
        return rows + self.policy._footer(self.status)


@numpy_unless_traced
def _is_loss(premium: Estimate, european: EitherArray, issuer_decides: bool) -> Array:
    gain = -premium.value if issuer_decides else premium.value
    return gain < -_SIGNIFICANT_ERRORS * premium.stderr - _ROUNDING * namespace(european).abs(
        european
    )


def policy_value(
    valuer: Valuer, policy: Policy, given: Status, progress: bool
) -> tuple[Price, Figures]:
    """`given` is the status of the inputs."""
    sums, by_date, known = _value_paths(valuer, progress)
    figures, chances, status = _figures(
        sums, by_date, known, given, policy.status, len(policy.dates)
    )
    value, european, premium, *_ = figures
    return Price(value.value, value.stderr, european, premium, chances, policy, status), figures


@compiled
def _value_paths(valuer: Valuer, progress: bool) -> tuple[PathSums, Array, Yardsticks]:
    chunks = valuer.chunks(valuer.draws.sampler.replicates)

    def visit(batch: Batch, valuer: Valuer) -> tuple[PathSums, Array]:
        # Reverse mode simulates each chunk again instead of keeping every path.
        @jax.checkpoint
        def sums_of(batch: Batch) -> tuple[PathSums, Array]:
            ledger, _ = valuer.follow(batch)
            return PathSums.of(Figures.on_paths(ledger, valuer), batch, chunks), ledger.by_date

        if progress:
            tick("price", chunks.count, batch.first)
        return sums_of(batch)

    sums, by_date = chunks.sum_given(visit, valuer)
    return sums, by_date, Yardsticks.of(valuer)


@numpy_unless_traced
def _figures(
    sums: PathSums,
    by_date: EitherArray,
    known: Yardsticks,
    given: Status,
    policy: Status,
    dates: int,
) -> tuple[Figures, Array, Status]:
    means, by_date, paths = sums.estimate(), stop_gradient(by_date)[:, :dates], sums.chunks.paths
    status = given | status_after(by_date[..., 1:], means.value, policy)
    figures, chances = Figures.of(status.guard(means)), status.guard(by_date[..., 0].sum(0) / paths)
    return figures, chances, status.doubting(doubts(figures, known, paths))
