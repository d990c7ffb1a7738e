"""Numeraires that grow as fast as a payoff does.

A call under high variance owes its value to a few huge prices, and no polynomial in the log price
follows it there. In units of the underlying, and on paths drawn under that numeraire's measure,
it is a put: bounded, and easy to fit and to sample. A long receiver swaption is the like, with a
bond in place of the underlying.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.loops import unless_idle
from ..backend.rows import row_max, row_sum, weighted_row_sum
from ..models.bonds import BondModel, bond_prices
from ..support.maths import by_row, safe_log
from ..support.types import Scalar
from .market import MeasureChange


class Numeraire(eqx.Module):
    """Any positive function of the time and the state leaves the price unbiased."""

    @abc.abstractmethod
    def log_value(
        self, time: Scalar, state: Float[Array, "size *paths"]
    ) -> Float[Array, "*paths"]: ...

    @abc.abstractmethod
    def change_of_measure(
        self, state: Float[Array, "size paths"], assets: int
    ) -> MeasureChange: ...

    def reined_in(self, state: Float[Array, "size paths"]) -> Float[Array, "size paths"]:
        """The state, kept from where the drift would carry it to overflow."""
        return state


class BondNumeraire(Numeraire, MeasureChange):
    """A zero-coupon bond, which is worth 1 once it has matured. Under its measure the discount
    times its growth is certain, however widely the rates spread."""

    model: BondModel
    maturity: Float[Array, "..."]
    # That may be found out after compiling. One that is not needed is 1 everywhere.
    is_needed: Bool[Array, "..."]
    delay: Float[Array, "..."] | None = None  # the time that has passed since it was chosen

    def log_value(self, time: Scalar, state: Float[Array, "size *paths"]) -> Float[Array, "*paths"]:
        time = time if self.delay is None else time + self.delay
        bond = bond_prices(self.model, time, self.maturity[None], state)[0]
        return self.is_needed * safe_log(bond)

    def change_of_measure(self, state: Float[Array, "size paths"], assets: int) -> MeasureChange:
        return self

    def log_worth(self, end: Scalar, prices: Array, discount: Array) -> Array:
        return self.log_value(end, prices) + self.is_needed * safe_log(discount)


class _Elasticities(MeasureChange):
    slopes: Float[Array, "assets paths"]  # of the numeraire's logarithm in those of the prices
    is_needed: Bool[Array, ""]

    def log_worth(self, end: Scalar, prices: Array, discount: Array) -> Array:
        return self.slopes[:, None] * safe_log(prices)


class PowerNumeraire(Numeraire):
    """constant + sum of weight * entry^power over the state + weight * product of joint powers."""

    constant: Float[Array, "..."]
    log_weights: Float[Array, "..."]  # the joint one last
    powers: Float[Array, "..."]
    joint_powers: Float[Array, "..."]
    inverse_ceilings: Float[Array, "..."]  # 0 for the entries that it does not grow with
    # That is found out after compiling. One that is not needed is 1 everywhere.
    is_needed: Bool[Array, "..."]

    def log_value(self, time: Scalar, state: Float[Array, "size *paths"]) -> Float[Array, "*paths"]:
        nothing = jnp.zeros(state.shape[1:])
        return unless_idle(self.is_needed, lambda _: jnp.log(self._terms(state)[0]), nothing)

    def change_of_measure(self, state: Float[Array, "size paths"], assets: int) -> MeasureChange:
        def slopes(_: Array) -> Array:
            total, own, joint = self._terms(state)
            return (by_row(self.powers, own) * own + by_row(self.joint_powers, own) * joint) / total

        elasticities = unless_idle(self.is_needed, slopes, jnp.zeros_like(state))[:assets]
        return _Elasticities(jax.lax.stop_gradient(elasticities), self.is_needed)

    def reined_in(self, state: Float[Array, "size paths"]) -> Float[Array, "size paths"]:
        """Scaled down to its ceilings. So far out, a value is a fixed number of units."""

        def scaled(state: Array) -> Array:
            inverse = by_row(self.inverse_ceilings, state)
            return jnp.where(inverse > 0, state / jnp.maximum(row_max(state * inverse), 1), state)

        return unless_idle(self.is_needed, scaled, state)

    def _terms(self, state: Array) -> tuple[Array, Array, Array]:
        """The total, each entry's own term, and the joint term."""
        logs, weights = safe_log(abs(state)), self.log_weights
        own = jnp.exp(by_row(weights[:-1], logs) + by_row(self.powers, logs) * logs)
        joint = jnp.exp(weights[-1] + weighted_row_sum(self.joint_powers, logs))
        return self.constant + row_sum(own) + joint, own, joint
