"""What a holder is left with after a date, if that is more than cash and a mode."""

import abc
from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float

from ..payoffs.payoff import Prices
from ..support.types import Scalar
from .action import Action
from .terms import Terms

Record = Float[Array, "rows paths"]


class Delivery(eqx.Module):
    """A price counts it as cash on the date when it arises. An exposure follows it to its end."""

    @property
    @abc.abstractmethod
    def times(self) -> Float[Array, " times"]:
        """When it must see the prices. It ends on the last."""

    @abc.abstractmethod
    def blank(self, paths: int) -> Record:
        """What each path keeps of it, before any is delivered."""

    @abc.abstractmethod
    def worth(self, time: Scalar, prices: Prices, record: Record) -> Float[Array, " paths"]:
        """Of all that has been delivered, just before a time."""

    @abc.abstractmethod
    def delivered(self, acting: Array, cash_under: Callable[[Terms], Array], terms: Terms) -> Array:
        """What a date delivers on each path, given the share that acts then.

        `cash_under` gives what the same decisions would pay under other terms.
        """

    @abc.abstractmethod
    def after(self, time: Scalar, prices: Prices, record: Record, delivered: Array) -> Record:
        """The record once a time has passed, at which this much more was delivered."""

    def padded(self, length: int) -> "Delivery":
        """With room for this many times, so that nearby contracts share a program."""
        return self

    def weighed(
        self, actions: tuple[Action, ...], time: Scalar, prices: Prices, unit: Array | float
    ) -> tuple[Action, ...]:
        """The actions, as they are to be compared where what they deliver matters later."""
        return actions
