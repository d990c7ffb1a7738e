"""What a holder is left with after exercise, if that is more than cash."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

from ..payoffs.payoff import Prices
from ..support.types import Scalar

Record = Float[Array, "rows paths"]
ByKind = Float[Array, "kinds paths"]


class Delivery(eqx.Module):
    """A price counts it as cash on the date of exercise. An exposure follows it to its end."""

    @property
    @abc.abstractmethod
    def times(self) -> Float[Array, " times"]:
        """When it must see the prices. It ends on the last."""

    @abc.abstractmethod
    def blank(self, paths: int) -> Record:
        """What each path keeps of it, before any is delivered."""

    @abc.abstractmethod
    def holdings(self, time: Scalar, prices: Prices, record: Record) -> tuple[ByKind, ByKind]:
        """How much of each kind is held just before a time, and what one of each is worth."""

    @abc.abstractmethod
    def after(
        self, time: Scalar, prices: Prices, record: Record, delivered: Float[Array, " paths"]
    ) -> Record:
        """The record once a time has passed, at which this much more was delivered."""
