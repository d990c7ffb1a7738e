"""What every contract supplies: dates, a payoff and the holder's rights."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..support.arrays import Index, Numbers, as_array, is_traced
from ..support.checks import NON_NEGATIVE, Checked, Condition, as_count, enforce, increasing, within
from .payoffs import Payoff

ByMode = Float[Array, "modes *paths"]


class Rights(eqx.Module):
    """The holder's position as a few modes, and how holding or exercising moves between them.

    The recursions carry one value a mode and know nothing else of a contract. Mode 0 is
    today's. This base is the single right of a Bermudan option.
    """

    @property
    def modes(self) -> int:
        return 1

    def allowed(self, date: Index) -> Bool[Array, " modes"]:
        return jnp.ones(self.modes, bool)

    def after_holding(self, values: ByMode) -> ByMode:
        """For each mode, the value of the mode that it leads to on the next date."""
        return values

    def after_exercise(self, date: Index, values: ByMode) -> ByMode:
        return jnp.zeros_like(values)

    def price(self, values: ByMode) -> Array:
        """The contract's value, from the value of starting in each mode."""
        return values[0]

    def mode_with(self, rights: int) -> int:
        """The mode in which this many rights are left and ready for use."""
        return as_count("rights", rights, 1, 1) - 1


class Contract(Checked):
    """Its terms may depend on the model: a swap's value does, and so do an American's dates."""

    def _sized_for(self, model: Any) -> "Contract":
        """The contract with the counts that follow from the model's values, while they show."""
        return self

    @abc.abstractmethod
    def _dates_under(self, model: Any) -> Float[Array, " dates"]: ...

    @abc.abstractmethod
    def _payoff_under(self, model: Any) -> Payoff: ...

    def _rights_under(self, model: Any) -> Rights:
        return Rights()

    def _market_times(self, model: Any) -> Array | None:
        """The model's own array of times, if all of them are made dates."""
        return None

    def _pace_under(self, model: Any) -> Float[Array, " dates"]:
        """How fast each date moves as time passes: a right to exercise today remains one."""
        return jnp.where(self._dates_under(model) > 0, 0.0, 1.0)


class Dated(Contract):
    """A contract on dates that the user lists."""

    dates: eqx.AbstractVar[Array]

    def _dates_under(self, model: Any) -> Float[Array, " dates"]:
        return self.dates

    def conditions(self) -> Iterator[Condition]:
        yield within("dates", self.dates, NON_NEGATIVE)
        yield increasing("dates", self.dates)
        yield from super().conditions()


def as_dates(dates: Numbers) -> Float[Array, " dates"]:
    dates = as_array("dates", dates, 1)
    if not dates.size:
        raise ValueError("dates is empty; give at least one exercise date, in years from today.")
    return dates if dates.ndim else as_array("dates", [dates], 1)


def evenly_spaced(maturity: Numbers, count: Any) -> Float[Array, " count"]:
    """`count` dates that end at `maturity`. Today is not among them.

    >>> evenly_spaced(maturity=1.0, count=4).tolist()
    [0.25, 0.5, 0.75, 1.0]
    """
    return fractions_of(maturity, np.arange(1, as_count("count", count, 1, 10**6) + 1))


def fractions_of(maturity: Numbers, numerators: np.ndarray) -> Array:
    checked = as_array("maturity", maturity)
    enforce([within("maturity", checked, NON_NEGATIVE)])
    exact = checked if is_traced(checked) else np.asarray(maturity, float)
    return as_array("dates", exact * (numerators / numerators[-1]), 1)
