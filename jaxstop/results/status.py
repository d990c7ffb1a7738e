"""Why a figure is NaN, or in doubt."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..support.accuracy_warning import warn
from ..support.arrays import concrete, is_traced, namespace, stop_gradient, to_host
from ..support.checks import Condition, enforce
from ..support.display import Rows
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray, Tree


class Status(eqx.Module):
    """Whether a result failed or is in doubt, and why.

    **Attributes:**

    - `ok`: an array that is False where the figures are NaN. It can be read under `jit`.
    - `doubtful`: an array that is True where figures that are `ok` have evidence against them.
    - `message`: the reasons, in words.
    """

    failed: Bool[Array, "*batch reasons"]
    reasons: tuple[str, ...] = eqx.field(static=True)
    # What fails here leaves the figures as they are.
    doubts: "Status | None" = None

    @staticmethod
    def of(conditions: Iterable[Condition], earlier: "Status | None" = None) -> "Status":
        """Raise for a broken condition on concrete values, and flag one on traced values."""
        flags = []
        for condition in conditions:
            if concrete(fails := _fails(condition)):
                enforce([condition])
            flags.append((condition.demand, fails))
        return _stacked(flags, earlier)

    def expecting(self, conditions: Iterable[Condition]) -> "Status":
        """With a doubt for each of these conditions that is broken."""
        flags = [(condition.demand, _fails(condition)) for condition in conditions]
        return Status(self.failed, self.reasons, _stacked(flags, self.doubts)) if flags else self

    def doubting(self, flags: Mapping[str, EitherArray]) -> "Status":
        """With a doubt for each of these reasons that applies."""
        doubts = Status.flagging(flags)
        return Status(self.failed, self.reasons, self.doubts | doubts if self.doubts else doubts)

    def doubting_only_if_ok(self) -> "Status":
        doubts = jax.tree.map(lambda applies: applies & self.ok[..., None], self.doubts)
        return Status(self.failed, self.reasons, doubts)

    @staticmethod
    def flagging(flags: Mapping[str, EitherArray]) -> "Status":
        """From each reason to whether it applies."""
        failed = namespace(flags).stack(list(flags.values()), -1)
        return Status(failed, tuple(flags))

    def __or__(self, other: "Status") -> "Status":
        failed = namespace(self, other).concatenate([self.failed, other.failed], -1)
        doubts = self.doubts | other.doubts if self.doubts and other.doubts else None
        return Status(failed, self.reasons + other.reasons, doubts or self.doubts or other.doubts)

    @staticmethod
    def joined(statuses: Sequence["Status"]) -> "Status":
        """With one flag for each reason, however many of them gave it."""
        return _joined(statuses)

    def _without_repeats(self) -> "Status":
        reasons = tuple(dict.fromkeys(self.reasons))
        is_same = np.array(reasons)[:, None] == np.array(self.reasons)
        doubts = self.doubts and self.doubts._without_repeats()
        return Status((is_same & self.failed).any(-1), reasons, doubts)

    @property
    def ok(self) -> Bool[EitherArray, "..."]:
        return ~self.failed.any(-1)

    @property
    def doubtful(self) -> Bool[EitherArray, "..."]:
        """Whether a figure that is `ok` has evidence against it."""
        return self.ok & (False if self.doubts is None else ~self.doubts.ok)

    @property
    def message(self) -> str:
        """For each element its first failure, since later ones follow from it, and its doubts."""
        lines = []
        for index in np.ndindex(self.failed.shape[:-1]):
            doubts = self.doubts._applying(index) if self.doubts else []
            reasons = self._applying(index)[:1] + doubts
            lines += [(f"element {list(index)}: " if index else "") + reason for reason in reasons]
        return "; ".join(lines) or "ok"

    def rows(self) -> Rows:
        """For a summary: nothing, unless something went wrong."""
        if not self.ok.all():
            return [("status", self.message)]
        return [("warning", self.message)] if self.doubtful.any() else []

    def warn(self) -> None:
        """Of any doubt that is not hidden by a trace. A slip in the input may explain a NaN."""
        if self.doubts and not is_traced(self) and to_host(self.doubts.failed).any():
            warn(self.message)

    def _applying(self, index: tuple[int, ...]) -> list[str]:
        return list(dict.fromkeys(itertools.compress(self.reasons, np.asarray(self.failed)[index])))

    def guard(self, figures: Tree) -> Tree:
        """NaN unless all is well. A product, so that derivatives turn NaN too."""
        factor = namespace(self).where(self.ok, 1, np.nan)
        return jax.tree.map(lambda figure: figure * factor, figures)

    def __repr__(self) -> str:
        return "Status(traced)" if concrete(self.failed) is None else f"Status({self.message})"


def end_to_end(statuses: Sequence[Status]) -> Status:
    """One status from several that each have an axis of elements, and reasons of their own."""
    xp, kinds = namespace(statuses), list(dict.fromkeys(status.reasons for status in statuses))
    blocks = [
        [
            s.failed if s.reasons == kind else xp.zeros((len(s.failed), len(kind)), bool)
            for kind in kinds
        ]
        for s in statuses
    ]
    doubts = None
    if any(status.doubts for status in statuses):
        doubts = end_to_end([s.doubts or Status(s.failed[:, :0], ()) for s in statuses])
    return Status(xp.block(blocks), tuple(itertools.chain(*kinds)), doubts)


@numpy_unless_traced
def _joined(statuses: Sequence[Status]) -> Status:
    return functools.reduce(Status.__or__, statuses)._without_repeats()


def _fails(condition: Condition) -> EitherArray | np.bool_:
    values = stop_gradient(condition.values)
    on_host = [concrete(value) for value in values]
    if any(value is None for value in on_host):
        return ~condition.holds(jnp, *values)
    with np.errstate(all="ignore"):
        return np.logical_not(condition.holds(np, *on_host))


@numpy_unless_traced
def _stacked(flags: list[tuple[str, EitherArray | np.bool_]], earlier: Status | None) -> Status:
    failed = namespace(flags).array([flag for _, flag in flags], bool)
    status = Status(failed, tuple(reason for reason, _ in flags))
    return status if earlier is None else earlier | status
