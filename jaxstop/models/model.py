"""What every model supplies."""

import abc
import dataclasses
import re
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arrays import Numbers, Scalar, as_array
from ..support.checks import Checked
from .correlation import Mixer
from .curve import Curve, integral

State = Float[Array, "size *paths"]
Normals = Float[Array, "factors *paths"]

# Matched as text, since postponed annotations are text.
_REAL_HINT = re.compile(r"(\w+\.)*(float|Float|Array|ndarray)")


class Traits(eqx.Module):
    """Deviations and dividends over some horizon. A scalar holds for all assets alike."""

    deviations: Float[Array, "..."]
    correlation: Float[Array, "..."]
    yields: Float[Array, "..."]

    @property
    def alike(self) -> bool:
        return self.deviations.ndim == self.correlation.ndim == self.yields.ndim == 0


class Model(Checked):
    """Subclass this, with fields `spot` and `rate` and a `step`, to price under your own model.

    The state is a vector: the asset prices, then whatever else makes it Markov.
    """

    #: Prices stay above zero, so regressions work on their logarithms.
    positive: ClassVar[bool] = False
    #: The methods take arrays with paths on the trailing axes, and need no `vmap`.
    vectorized: ClassVar[bool] = False

    def __check_init__(self) -> None:
        """A subclass's `spot=100` or `spot=[90, 110]` becomes an array, as in the built-ins."""
        for field in dataclasses.fields(self):
            value, hint = getattr(self, field.name), getattr(field.type, "__name__", field.type)
            is_foreign = hasattr(value, "__array__") and not eqx.is_array(value)
            is_plain = is_foreign or isinstance(value, float | int | list | tuple)
            if is_plain and _REAL_HINT.match(str(hint)) and not field.metadata.get("static"):
                object.__setattr__(self, field.name, as_array(field.name, value, 32))

    @abc.abstractmethod
    def step(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        """One path's state at `end`, given independent standard normals."""

    def initial_state(self) -> Float[Array, " size"]:
        return jnp.atleast_1d(as_array("spot", self._field("spot", "initial_state"), 1))

    def discount(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        """What money at `end` is worth at `start`, on the path that `step` takes."""
        return jnp.exp(-integral(self._field("rate", "discount"), start, end))

    @property
    def assets(self) -> int:
        """How many leading entries of the state a payoff sees."""
        spot = getattr(self, "spot", None)
        return len(self.initial_state()) if spot is None else as_array("spot", spot, 1).size

    @property
    def factors(self) -> int:
        """How many normals a step takes."""
        return len(self.initial_state())

    @property
    def homogeneous(self) -> bool:
        """Whether a step depends on its length alone, so one sample can serve every date."""
        return False

    @property
    def max_step(self) -> Any:
        """The longest accurate step in years, or None if any step is exact."""
        return None

    def _breaks(self) -> list[Array]:
        """Times that a step must end on, and not straddle."""
        return []

    def _mixer(self) -> Mixer | None:
        """Correlates the normals before `step`; made once, outside the loops."""
        return None

    def _vega_and_rho(self, gradient: Any) -> tuple[Array | None, Array | None]:
        return _parallel_shift(gradient, "volatility"), _parallel_shift(gradient, "rate")

    def _traits(self, horizon: Scalar) -> Traits | None:
        """How the assets move up to `horizon`; None leaves that to a pilot simulation."""
        return None

    def _field(self, name: str, method: str) -> Any:
        if not hasattr(self, name):
            raise ValueError(f"{type(self).__name__} needs a field `{name}` or its own `{method}`.")
        return getattr(self, name)


def _parallel_shift(gradient: Any, name: str) -> Array | None:
    slopes = getattr(gradient, name, None)
    return slopes.values.sum(0) if isinstance(slopes, Curve) else slopes


def as_spot(spot: Numbers) -> Array:
    spot = as_array("spot", spot, 1)
    if not spot.size:
        raise ValueError("spot is empty; give one price an asset.")
    return spot


def average_decay(exponent: Array) -> Array:
    """(1 - exp(-x)) / x, by its series near 0, where the quotient loses its derivative."""
    small = jnp.abs(exponent) < 0.05
    x = jnp.where(small, 1, exponent)
    series = jnp.polyval(
        jnp.array([1 / 5040, -1 / 720, 1 / 120, -1 / 24, 1 / 6, -1 / 2, 1]), exponent
    )
    return jnp.where(small, series, -jnp.expm1(-x) / x)
