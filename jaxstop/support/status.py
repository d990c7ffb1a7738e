"""Why a figure is NaN."""

from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .arrays import EitherArray, Tree, concrete, namespace, stop_gradient
from .checks import Condition, enforce
from .host import numpy_unless_traced


class Status(eqx.Module):
    """Why a figure is NaN. `ok` is an array and works under `jit`; `message` is for people."""

    failed: Bool[Array, "*batch reasons"]
    reasons: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(conditions: Iterable[Condition], earlier: "Status | None" = None) -> "Status":
        """Raise for a broken condition on concrete values, and flag one on traced values."""
        flags = []
        for condition in conditions:
            enforce([condition])
            values = stop_gradient(condition.values)
            is_hidden = any(concrete(value) is None for value in values)
            fails = ~condition.holds(jnp, *values) if is_hidden else np.array(False)
            flags.append((condition.demand, fails))
        return _stacked(flags, earlier)

    @staticmethod
    def flagging(flags: Mapping[str, EitherArray]) -> "Status":
        """From each reason to whether it applies."""
        failed = namespace(flags).stack(list(flags.values()))
        return Status(failed, tuple(flags))

    def __or__(self, other: "Status") -> "Status":
        failed = namespace(self, other).concatenate([self.failed, other.failed])
        return Status(failed, self.reasons + other.reasons)

    @property
    def ok(self) -> Bool[EitherArray, "..."]:
        return ~self.failed.any(-1)

    @property
    def message(self) -> str:
        """The first reason for each element that failed; later ones only follow from it."""
        failed = np.asarray(self.failed)
        lines = [
            (f"element {list(index)}: " if index else "") + self.reasons[failed[index].argmax()]
            for index in np.ndindex(failed.shape[:-1])
            if failed[index].any()
        ]
        return "; ".join(lines) or "ok"

    def guard(self, figures: Tree) -> Tree:
        """NaN unless all is well. A product, so that derivatives turn NaN too."""
        factor = namespace(self).where(self.ok, 1, np.nan)
        return jax.tree.map(lambda figure: figure * factor, figures)

    def __repr__(self) -> str:
        return "Status(traced)" if concrete(self.failed) is None else f"Status({self.message})"


@numpy_unless_traced
def _stacked(flags: list[tuple[str, EitherArray]], earlier: Status | None) -> Status:
    failed = namespace(flags).array([flag for _, flag in flags], bool)
    status = Status(failed, tuple(reason for reason, _ in flags))
    return status if earlier is None else earlier | status
