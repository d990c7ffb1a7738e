"""Decisions under fitted continuation values."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..backend.fusion import fetch, in_memory, unfused
from ..contracts.action import Action, Between, ByMode
from ..contracts.terms import Amounts, Date, Terms
from ..core.bellman import Decision, bellman
from ..core.calendar import Calendar
from ..core.process import Observation, own_side
from ..regression.bases.basis import Basis
from ..regression.features.features import Features
from ..regression.solvers.linear_fit import LinearFit
from ..regression.solvers.network_fit import NetworkFit
from ..regression.solvers.regressor import Fit, LaterFit, Points
from ..support.arrays import pick, put
from ..support.maths import by_row
from ..support.types import Index

OnSides = Float[Array, "modes sides chunk"]


class FitsByDate(eqx.Module):
    """A row for each date but the last, which nothing follows."""

    fits: Fit
    # For each mode, added to the worth of holding; see `boundary_correction`.
    corrections: Float[Array, "... modes"] | None


class DecisionRule(eqx.Module):
    """The fits of a policy, with all that it takes to act on them. One date needs no fit."""

    by_date: FitsByDate | None
    features: Features
    basis: Basis
    terms: Terms
    last: Int[Array, ""]
    calendar: Calendar | None = None
    places: Between | None = None  # by date, if it was fitted on another grid of levels

    def with_date(self, date: Index, fit: Fit, correction: Array | None) -> "DecisionRule":
        return dataclasses.replace(
            self, by_date=put(self.by_date, date, FitsByDate(fit, correction))
        )

    def fit_after(self, date: Index) -> LaterFit:
        assert self.by_date is not None
        return LaterFit(pick(self.by_date.fits, self._row(date + 1)), date + 1 < self.last)

    def continuation(self, date: Index, points: Points) -> ByMode:
        """The fitted value of entering the next date in each mode."""
        if self.by_date is None:
            return jnp.zeros((self.terms.modes, *points.features.shape[1:]))
        fit = fetch(self.by_date.fits, self._row(date))
        fitted = self._in_own_modes(date, fit(self.basis, points))
        return in_memory(jnp.where(date < self.last, fitted, 0))

    def has_seen(self, date: Index, points: Points) -> Bool[Array, "*paths"]:
        """Whether the fit had paths near each point. One that cannot tell is taken to."""
        fit = self.by_date and pick(self.by_date.fits, self._row(date))
        if not isinstance(fit, LinearFit | NetworkFit):
            return jnp.ones(points.features.shape[1:], bool)
        return fit.has_seen(self.basis, points) | (date >= self.last)

    def actions(self, date: Index, amounts: Amounts) -> tuple[Action, ...]:
        if self.calendar is not None:
            return self.calendar.actions(self.terms, date, amounts)
        return self.terms.actions(Date(date, date >= self.last), amounts)

    def decide(self, date: Index, amounts: Amounts, continuation: ByMode) -> Decision:
        return self.choose(date, self.actions(date, amounts), continuation)

    def choose(self, date: Index, actions: tuple[Action, ...], continuation: ByMode) -> Decision:
        bonus = None
        if self.by_date is not None and self.by_date.corrections is not None:
            correction = self._in_own_modes(date, fetch(self.by_date.corrections, self._row(date)))
            bonus = by_row(jnp.where(date < self.last, correction, 0), continuation)
        return bellman(actions, continuation, bonus)

    def step_back(self, date: Index, seen: Observation, later: ByMode) -> ByMode:
        """A date earlier, the value of following the rule, when `later` is collected afterwards."""
        continuation, decision = self._on_arrival(date, seen)
        return self._discounted(date, seen, continuation, decision.realised(later))

    def fitted_step_back(self, date: Index, seen: Observation) -> ByMode:
        """A date earlier, the best fitted worth of any action."""
        continuation, decision = self._on_arrival(date, seen)
        return self._discounted(date, seen, continuation, decision.value)

    def control_variate(self, date: Index, seen: Observation, continuation: OnSides) -> ByMode:
        """The odd part of a step's fitted value, which with a good fit is most of its noise.

        The draws and their opposites are equally likely, so its mean is zero whatever the fit.
        It is NaN where the payoff or the fit is, which would otherwise pass for holding.
        """
        return unfused(lambda *a: self._odd_part(date, *a), seen, continuation)

    def _on_arrival(self, date: Index, seen: Observation) -> tuple[OnSides, Decision]:
        continuation = self.continuation(date, Points(seen.features, seen.amounts))
        return continuation, self.decide(date, *own_side((seen.amounts, continuation)))

    def _odd_part(self, date: Index, seen: Observation, continuation: OnSides) -> ByMode:
        is_sound = own_side(jnp.isfinite(seen.amounts[0] + continuation))
        if not seen.is_antithetic:
            return jnp.where(is_sound, 0, jnp.nan).astype(continuation.dtype)
        value = seen.brought_back(self.decide(date, seen.amounts, continuation).value)
        odd_part = (value[:, 0] - value[:, 1]) / 2
        if seen.likelihood is not None:
            # Far from the money a shifted path's large weight would magnify the fit's errors.
            pays = seen.amounts[0] > 0
            is_unshifted = seen.likelihood[0] == seen.likelihood[1]
            odd_part = jnp.where(is_unshifted | (pays[0] & pays[1]), odd_part, 0)
        return jnp.where(is_sound, odd_part, jnp.nan)

    def _discounted(
        self, date: Index, seen: Observation, continuation: OnSides, value: ByMode
    ) -> ByMode:
        return own_side(seen).brought_back(value) - self.control_variate(date, seen, continuation)

    def _in_own_modes(self, date: Index, fitted: Array) -> Array:
        return fitted if self.places is None else fetch(self.places, date).of(fitted)

    def _row(self, date: Index) -> Array:
        # The last date reads the row before it, since a blank fit could be NaN.
        return jnp.minimum(date, self.last - 1)
