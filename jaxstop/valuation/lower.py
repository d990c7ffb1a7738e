"""The value of a policy on fresh paths: a lower bound on the price if the holder decides."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.chunks import Batch
from ..backend.compilation import compiled
from ..induction.methods import Method
from ..induction.policy import Policy
from ..support.arrays import EitherArray, namespace, select, stop_gradient, to_device
from ..support.display import Rows, numbers
from ..support.host import numpy_unless_traced
from ..support.progress import tick
from ..support.status import Status
from .estimate import Estimate, PathSums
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
    - `status`: why the figures are NaN, if they are.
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
        if np.asarray(self.below_european).any():
            rows.append(("warning", "below the European value: the policy is poor, so refit it"))
        return rows + self.policy._footer(self.status)


@numpy_unless_traced
def _is_loss(premium: Estimate, european: EitherArray, issuer_decides: bool) -> Array:
    gain = -premium.value if issuer_decides else premium.value
    return gain < -_SIGNIFICANT_ERRORS * premium.stderr - _ROUNDING * namespace(european).abs(
        european
    )


def policy_value(
    valuer: Valuer, policy: Policy, given: Status, opening: np.ndarray, progress: bool
) -> Price:
    """`opening` weighs the modes that the contract starts in; `given` is the inputs' status."""
    sums, by_date = _value_paths(valuer, to_device(opening), progress)
    dates = len(policy.dates)
    figures = _figures(sums, by_date, given, policy.status, dates, float(opening[0]))
    value, european, premium, probability, status = figures
    return Price(value.value, value.stderr, european, premium, probability, policy, status)


@compiled
def _value_paths(valuer: Valuer, opening: Array, progress: bool) -> tuple[PathSums, Array]:
    chunks = valuer.chunks(valuer.draws.sampler.replicates)

    # Reverse mode simulates each chunk again instead of keeping every path.
    @jax.checkpoint
    def sums_of(batch: Batch) -> tuple[PathSums, Array]:
        ledger = valuer.follow(batch, valuer.process.start(batch.size), opening)
        value, european = ledger.value, ledger.european
        figures = jnp.stack([value, european, value - european])
        return PathSums.of(figures, batch, chunks), ledger.by_date

    def visit(batch: Batch) -> tuple[PathSums, Array]:
        if progress:
            tick("price", chunks.count, batch.first)
        return sums_of(batch)

    return chunks.sum_by_replicate(visit)


@numpy_unless_traced
def _figures(
    sums: PathSums, by_date: EitherArray, given: Status, policy: Status, dates: int, held: float
) -> tuple[Estimate, Estimate, Estimate, Array, Status]:
    figures, by_date = sums.estimate(), stop_gradient(by_date)[:, :dates]
    status = given | status_after(by_date[..., 1:], figures.value, policy)
    value, european, premium = (status.guard(select(figures, k)) for k in range(3))
    probability = status.guard(by_date[..., 0].sum(0) / (held * sums.chunks.paths))
    return value, european, premium, probability, status
