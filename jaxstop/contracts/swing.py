"""Several exercises, with a wait between them."""

import dataclasses
from collections.abc import Iterator, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..models.model import Source
from ..support.arrays import (
    TIME_ROUNDING,
    Count,
    EitherArray,
    Numbers,
    as_array,
    concrete,
    namespace,
    pick,
    stop_gradient,
)
from ..support.checks import NON_NEGATIVE, Condition, Domain, as_count
from ..support.host import numpy_unless_traced, resized
from .contract import Dated, as_dates
from .functions import PayoffLike, as_payoff
from .payoffs import Payoff
from .terms import ENDED, Action, Amounts, Date, Exercise, Terms, by_mode


class RepeatedExercise(Exercise):
    """A mode is a number of rights used and a number of dates still to sit out."""

    payoff: Payoff
    skipped: Int[Array, "..."]  # dates sat out after an exercise on each date
    rights: int = eqx.field(static=True)
    longest_wait: int = eqx.field(static=True)

    @property
    def modes(self) -> int:
        return self._mode(self.rights, 0)

    def actions(self, date: Date, amounts: Amounts) -> tuple[Action, ...]:
        (payoff,) = amounts
        used, wait = np.divmod(np.arange(self.modes - 1), self.longest_wait + 1)
        used, wait = np.append(0, used + 1), np.append(0, wait)
        following = self._mode(used + 1, pick(self.skipped, date.number))
        exercise = Action(
            payoff,
            jnp.where(used + 1 < self.rights, following, ENDED),
            allowed=by_mode(wait == 0, payoff),
            may_pay_off=payoff > 0,
        )
        return Action(next_mode=np.arange(self.modes) - (wait > 0)), exercise

    def mode_with(self, rights: Count) -> int:
        return max(0, self._mode(self.rights - as_count("rights", rights, 1, self.rights), 0))

    def padded(self, length: int) -> Terms:
        return dataclasses.replace(self, skipped=resized(self.skipped, length))

    def _mode(self, used: PyTree, wait: PyTree) -> PyTree:
        """Mode 0 has used no right; each later count of rights has a mode for every wait."""
        return 1 + (used - 1) * (self.longest_wait + 1) + wait


class Swing(Dated):
    """The right to take a payoff several times, at most once a date.

    **Arguments:**

    - `payoff`: a built-in such as `Put`, or a function `(t, x) -> amount` of one path's prices.
    - `dates`: increasing times in years. Exercise today is allowed only if 0 is among them.
    - `rights`: the most exercises.
    - `refraction`: the least time between two exercises, in years.
    """

    payoff: Payoff
    dates: Float[Array, "..."]
    rights: int = eqx.field(static=True)
    refraction: Float[Array, "..."]
    longest_wait: int = eqx.field(static=True, init=False)

    def __init__(
        self, payoff: PayoffLike, dates: Numbers, *, rights: Count, refraction: Numbers = 0.0
    ) -> None:
        self.payoff = as_payoff(payoff)
        self.dates = as_dates(dates)
        self.rights = as_count("rights", rights)
        self.refraction = as_array("refraction", refraction)
        times, pause = concrete(self.dates), concrete(self.refraction)
        if pause is not None and pause == 0:
            self.longest_wait = 0
        elif times is None or pause is None:
            self.longest_wait = len(self.dates) - 1
        else:
            self.longest_wait = int(_skipped(times, pause).max())

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"refraction": NON_NEGATIVE}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield Condition(
            "refraction must span no more dates than when the Swing was made: make a new one",
            lambda _, refraction, dates: _skipped(dates, refraction).max() <= self.longest_wait,
            (self.refraction, self.dates),
        )

    def terms(self, model: Source) -> Terms:
        skipped = numpy_unless_traced(_skipped)(*stop_gradient((self.dates, self.refraction)))
        return RepeatedExercise(self.payoff, skipped, self.rights, self.longest_wait)


def _skipped(dates: EitherArray, refraction: EitherArray) -> Int[Array, " dates"]:
    xp = namespace(dates, refraction)
    ready = xp.searchsorted(dates, dates + refraction - TIME_ROUNDING * (dates[-1] + refraction))
    return xp.maximum(ready - xp.arange(len(dates)) - 1, 0)
