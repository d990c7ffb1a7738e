"""A model of stocks whose issuer may default."""

from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..market.curve import Curve, TermStructure, as_term, is_flat
from ..support.arrays import as_array
from ..support.checks import NON_NEGATIVE, UNLIKELY_RATE, Condition, require_type
from ..support.forwarding import forwarded
from ..support.settings import with_usual_promotion
from ..support.types import Numbers, Scalar
from .bonds import BondModel
from .model import Model, Normals, State
from .normal_step import NormalStep
from .price_source import Default


class Defaultable(Model):
    """A model of stocks or rates, with a default that comes at a known rate and ends the contract.

    Until then prices grow faster by `stock_loss * intensity`, which makes up for their drop. Paths
    never default: the chance of surviving is part of their discount. Default pays nothing, unless
    the contract is a `TermSheet` with an `OnDefault`.

    **Arguments:**

    - `model`: the prices before default, such as `BlackScholes`.
    - `intensity`: the chance of default a year, a number or a `Curve`.
    - `stock_loss`: the share of each price that default takes, from 0 to 1. Under a model of
      interest rates, or of prices that may be negative, it must be 0.

    >>> import jaxstop as js
    >>> risky = Defaultable(js.BlackScholes(spot=100, rate=0.05, volatility=0.2), intensity=0.02)
    """

    model: Model
    intensity: TermStructure
    stock_loss: Float[Array, "..."]

    domains: ClassVar = {"intensity": NON_NEGATIVE, "stock_loss": (0.0, 1.0)}
    _unlikely_sizes: ClassVar = {"intensity": UNLIKELY_RATE}

    spot = forwarded("model.spot")
    volatility = forwarded("model.volatility")
    positive = forwarded("model.positive")
    vectorized = forwarded("model.vectorized")
    assets = forwarded("model.assets")
    factors = forwarded("model.factors")
    bond_inputs = forwarded("model.bond_inputs")
    initial_state = forwarded("model.initial_state")
    suggested_features = forwarded("model.suggested_features")
    _state_size = forwarded("model._state_size")
    _is_lognormal = forwarded("model._is_lognormal")
    _has_normal_steps = forwarded("model._has_normal_steps")
    _has_jumps = forwarded("model._has_jumps")
    _rate_periods = forwarded("model._rate_periods")
    _asset_moments = forwarded("model._asset_moments")
    _stated_deviation = forwarded("model._stated_deviation")
    _correlation_root = forwarded("model._correlation_root")
    _driver_loadings = forwarded("model._driver_loadings")
    _joins_exactly = forwarded("model._joins_exactly")
    _is_fitted_to_quotes = forwarded("model._is_fitted_to_quotes")

    def __init__(
        self, model: Model, intensity: Curve | Numbers, *, stock_loss: Numbers = 1.0
    ) -> None:
        require_type("model", model, Model, "a model such as BlackScholes")
        if model._default is not None or model._forward_field is not None:
            raise ValueError(
                "model must be one of stocks or of rates, with no default of its own; got "
                f"{type(model).__name__}."
            )
        self.model = model
        self.intensity = as_term("intensity", intensity)
        self.stock_loss = as_array("stock_loss", stock_loss)

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if not self._has_stocks:
            yield Condition(
                f"stock_loss must be 0, since the prices of a {type(self.model).__name__} are not "
                "those of stocks that stay positive",
                lambda _, loss: loss == 0,
                (self.stock_loss,),
            )

    @property
    def homogeneous(self) -> bool:
        return self.model.homogeneous and is_flat(self.intensity)

    @with_usual_promotion
    def step(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        return self.model.step(start, end, self._grown(start, end, state), normals)

    @with_usual_promotion
    def discount(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        survival = jnp.exp(-self._default.hazard(start, end))
        return survival * self.model.discount(start, end, state, normals)

    @property
    def _default(self) -> Default:
        return Default(self.intensity, self.stock_loss)

    def _without_default(self) -> Model:
        return self.model

    def _prepared(self) -> Model:
        return eqx.tree_at(lambda own: own.model, self, self.model._prepared())

    def _correlated_step(self, start: Scalar, end: Scalar, state: State, shocks: Normals) -> Array:
        return self.model._correlated_step(start, end, self._grown(start, end, state), shocks)

    def _normal_step(self, start: Scalar, end: Scalar, prices: Array) -> NormalStep | None:
        growth = self._growth(start, end)
        law = self.model._normal_step(start, end, prices * jnp.exp(growth))
        survival = jnp.exp(-self._default.hazard(start, end))
        return law and law._replace(mean=law.mean + growth, discount=law.discount * survival)

    def _vega_and_rho(self, gradient: Self) -> tuple[Array | None, Array | None]:
        return self.model._vega_and_rho(gradient.model)

    @property
    def _has_stocks(self) -> bool:
        return self.model.positive and not isinstance(self.model, BondModel)

    def _growth(self, start: Scalar, end: Scalar) -> Array:
        return self._has_stocks * self.stock_loss * self._default.hazard(start, end)

    def _grown(self, start: Scalar, end: Scalar, state: State) -> Array:
        """Before the model's own step, so that a cash dividend at its end does not grow too."""
        prices, rest = jnp.split(jnp.asarray(state), [self.assets])
        return jnp.concatenate([prices * jnp.exp(self._growth(start, end)), rest])
