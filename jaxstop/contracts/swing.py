"""Several exercises, with a wait between them."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..support.arrays import Index, Numbers, as_array, by_row, known
from ..support.checks import NON_NEGATIVE, Condition, Domain, as_count
from .contract import ByMode, Dated, Rights, as_dates
from .payoffs import Payoff, as_payoff


class RepeatedRights(Rights):
    """A mode is a number of rights used and a number of dates still to sit out."""

    skipped: Int[Array, "..."]  # dates sat out after an exercise on each date
    count: int = eqx.field(static=True)
    longest_wait: int = eqx.field(static=True)

    @property
    def modes(self) -> int:
        return 1 + (self.count - 1) * (self.longest_wait + 1)

    def allowed(self, date: Index) -> Bool[Array, " modes"]:
        return jnp.asarray(self._positions()[1] == 0)

    def after_holding(self, values: ByMode) -> ByMode:
        return values[np.arange(self.modes) - (self._positions()[1] > 0)]

    def after_exercise(self, date: Index, values: ByMode) -> ByMode:
        used = self._positions()[0]
        following = 1 + used * (self.longest_wait + 1) + self.skipped[date]
        has_more = jnp.asarray(used + 1 < self.count)
        return jnp.where(by_row(has_more, values), values[jnp.where(has_more, following, 0)], 0)

    def mode_with(self, rights: int) -> int:
        used = self.count - as_count("rights", rights, 1, self.count)
        return max(0, 1 + (used - 1) * (self.longest_wait + 1))

    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        used, wait = np.divmod(np.arange(self.modes - 1), self.longest_wait + 1)
        return np.append(0, used + 1), np.append(0, wait)


class Swing(Dated):
    """The right to take `payoff` up to `rights` times, once a date, `refraction` years apart."""

    payoff: Payoff
    dates: Float[Array, "..."]
    rights: int = eqx.field(static=True)
    refraction: Float[Array, "..."]
    longest_wait: int = eqx.field(static=True, init=False)

    def __init__(
        self, payoff: Any, dates: Numbers, *, rights: Any, refraction: Numbers = 0.0
    ) -> None:
        self.payoff = as_payoff(payoff)
        self.dates = as_dates(dates)
        self.rights = as_count("rights", rights)
        self.refraction = as_array("refraction", refraction)
        dates, refraction = known(self.dates), known(self.refraction)
        if refraction is not None and refraction == 0:
            self.longest_wait = 0
        elif dates is None or refraction is None:
            self.longest_wait = len(self.dates) - 1
        else:
            self.longest_wait = int(_skipped(np, dates, refraction).max())

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"refraction": NON_NEGATIVE}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield Condition(
            "refraction must span no more dates than when the Swing was made: make a new one",
            lambda xp, refraction, dates: (
                _skipped(xp, dates, refraction).max() <= self.longest_wait
            ),
            (self.refraction, self.dates),
        )

    def _payoff_under(self, model: Any) -> Payoff:
        return self.payoff

    def _rights_under(self, model: Any) -> Rights:
        skipped = _skipped(jnp, self.dates, self.refraction)
        return RepeatedRights(skipped, self.rights, self.longest_wait)


def _skipped(xp: Any, dates: Any, refraction: Any) -> Any:
    ready = xp.searchsorted(dates, dates + refraction - 1e-6 * (dates[-1] + refraction))
    return xp.maximum(ready - xp.arange(len(dates)) - 1, 0)
