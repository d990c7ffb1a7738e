"""What the backward induction asks of a way to fit."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...backend.chunks import Batch, Chunks
from ...contracts.terms import Amounts
from ...support.types import Index
from ..bases.basis import Basis


class Points(eqx.Module):
    """Where a function is fitted or evaluated. Paths are on the last axes."""

    features: Array
    amounts: Amounts = ()
    alive: Array | None = None  # False where a barrier has ended the contract

    @property
    def payoff(self) -> Array | None:
        return self.amounts[0] if self.amounts else None

    @property
    def inputs(self) -> Array:
        """The features, and then the payoff."""
        return jnp.concatenate([self.features, *(payoff[None] for payoff in self.amounts[:1])])

    def usable(self, batch: Batch) -> Bool[Array, " paths"]:
        return batch.valid if self.alive is None else batch.valid & self.alive


class Sample(eqx.Module):
    """Points that are stored in chunks, perhaps on several devices."""

    points: Points
    chunks: Chunks = eqx.field(static=True)

    @property
    def features(self) -> int:
        return self.points.features.shape[1]

    def with_dead_points(self) -> "Sample":
        return Sample(Points(self.points.features, self.points.amounts), self.chunks)

    def sum(self, function: Callable[..., PyTree], *stored: PyTree) -> PyTree:
        """Total `function(points, usable, *pieces)` over the chunks; `usable` masks the points."""
        return self.chunks.sum(
            lambda batch, x, *rest: function(x, x.usable(batch), *rest), self.points, *stored
        )

    def map(self, function: Callable[..., PyTree], *stored: PyTree) -> PyTree:
        """As `sum`, but keep each chunk's result."""
        return self.chunks.map(
            lambda batch, x, *rest: function(x, x.usable(batch), *rest), self.points, *stored
        )

    def whole(self, *stored: PyTree) -> PyTree:
        """The points, which are usable, and the pieces, with all paths on every device."""
        usable = self.map(lambda _, usable: usable)
        return self.chunks.joined((self.points, usable, *stored))


@runtime_checkable
class Fit(Protocol):
    """A fitted function: any callable pytree of arrays. A policy stacks one for each date.

    It is handed the method's basis, which it may ignore, so that it holds no user's code.
    """

    def __call__(self, basis: Basis, points: Points) -> Float[Array, "modes *paths"]: ...


class LaterFit(NamedTuple):
    """The fit of the date after, for a warm start."""

    fit: Fit
    exists: Bool[Array, ""]  # if not, the fit is blank


class Regressor(abc.ABC):
    @property
    def starts_warm(self) -> bool:
        """Whether `fit` is given the fit of the date after. Its shapes are found without one."""
        return False

    def prepare(self, sample: Sample, date: Index) -> PyTree:
        """Work that depends on the points alone. It is done again only when they are new."""
        return None

    @abc.abstractmethod
    def fit(
        self,
        prepared: PyTree,
        sample: Sample,
        targets: Float[Array, "chunks modes paths"],
        later: LaterFit | None = None,
    ) -> Fit: ...
