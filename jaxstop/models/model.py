"""What every model supplies."""

import abc
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..market.cash_dividends import CashDividends
from ..market.curve import Curve, TermStructure, integral, merged
from ..support.arrays import as_array, namespace
from ..support.checks import Checked, Condition, in_years, make_arrays, no_percentage, with_fields
from ..support.types import EitherArray, Flag, Numbers, Scalar
from .correlation import CorrelationRoot, correlation_conditions

State = Float[Array, "size *paths"]
Normals = Float[Array, "factors *paths"]

# Up to this exponent, seven terms of a series are exact to 1e-13.
_SERIES_REACH = 0.05
# The scope that the built-in models' bond prices are traced in, to be recognised in a payoff.
BOND_PRICES = "jaxstop_bond_prices"
# The scope around those that are asked of the model which is being priced.
OWN_BOND_PRICES = "jaxstop_own_bonds"
# From these sizes on, a rate and a volatility are likely to be percentages.
UNLIKELY_RATE, UNLIKELY_VOLATILITY, UNLIKELY_ENERGY_VOLATILITY = 1.0, 5.0, 10.0


class AssetMoments(eqx.Module):
    """Deviations and dividends over some horizon. A scalar holds for all assets alike."""

    deviations: Float[Array, "..."]
    correlation: Float[Array, "..."]
    yields: Float[Array, "..."]

    @property
    def alike(self) -> bool:
        return self.deviations.ndim == self.correlation.ndim == self.yields.ndim == 0


class Jumps(NamedTuple):
    """A Poisson number of normal jumps."""

    expected: Scalar  # how many
    mean: Scalar  # of each
    variance: Scalar


class NormalStep(NamedTuple):
    """A step that adds a normal to one price, or to its logarithm if the model is positive."""

    mean: Array  # for each price, or one number for all
    variance: Scalar
    discount: Array  # likewise. If it is random, `mean` is under the measure that it weights.
    moves_alike: Flag  # whether all prices have one mean, and one derivative of it
    jumps: Jumps | None = None


class Default(eqx.Module):
    """How often default comes, and the share of each price that it takes."""

    intensity: TermStructure
    stock_loss: Float[Array, "..."]

    def hazard(self, start: Scalar, end: Array) -> Array:
        """Minus the logarithm of the chance of surviving from `start` to `end`."""
        return integral(self.intensity, start, end)


class PriceSource(Checked):
    """Where prices come from: a `Model`, or given `Paths`."""

    @property
    @abc.abstractmethod
    def assets(self) -> int: ...

    @property
    def bond_inputs(self) -> int:
        """How many leading prices any `bond_prices` reads. More than one come as rows."""
        return 1

    @property
    def _rate_periods(self) -> Array | None:
        """If the prices are forward rates, the edges of their periods."""
        return None

    def _asset_moments(self, horizon: Scalar) -> AssetMoments | None:
        """How the assets move up to `horizon`; None leaves that to a pilot simulation."""
        return None

    def _stated_deviation(self, times: Array) -> Scalar | None:
        """The largest deviation of an asset between the first and the last time, if known."""
        return None

    @property
    def _default(self) -> Default | None:
        return None

    def _without_default(self) -> "PriceSource":
        return self

    @property
    def _only_times(self) -> Array | None:
        """The times at which there are prices, or None if there are at any."""
        return None

    @property
    def _dividend_times(self) -> Array | None:
        return None

    def _jump_times(self) -> list[Array]:
        """Lists of the times, known today, at which the prices have just jumped."""
        return []

    def _reaches(self, name: str, times: Array) -> Iterator[Condition]:
        """What must hold of times at which something is paid, if the model ends."""
        yield from ()

    def _expectations(self) -> Iterator[Condition]:
        """What holds of a model that says what its writer meant. A breach is only a doubt."""
        yield from ()


class Model(PriceSource):
    """Subclass this, with fields `spot` and `rate` and a `step`, to price under your own model.

    The state is a vector: the asset prices, then whatever else makes it Markov. Fields annotated
    `float` or as an array are parameters: they have gradients, and change without recompiling.
    Override the other methods and properties where their defaults do not suit.
    """

    #: Prices stay above zero, so regressions work on their logarithms.
    positive: ClassVar[bool] = False
    #: The methods take arrays with paths on the trailing axes, and need no `vmap`.
    vectorized: ClassVar[bool] = False
    # The field that holds a forward curve, if delta and gamma shift that and not today's state.
    _forward_field: ClassVar[str | None] = None
    # The field that holds the correlation of its Brownian motions.
    _correlation_field: ClassVar[str | None] = None
    # For each field that is a fraction, the size from which it looks like a percentage.
    _unlikely_sizes: ClassVar[Mapping[str, float]] = {}

    def __check_init__(self) -> None:
        make_arrays(self)

    @abc.abstractmethod
    def step(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        """Move one path from `start` to `end`, under the pricing measure.

        **Arguments:**

        - `start`, `end`: times in years, with `end` the later.
        - `state`: the state at `start`.
        - `normals`: `factors` independent standard normals.

        **Returns:** the state at `end`.
        """

    def initial_state(self) -> Float[Array, " size"]:
        """The state today; by default `spot`."""
        return jnp.atleast_1d(as_array("spot", self._field("spot", "initial_state"), 1))

    def discount(self, start: Scalar, end: Scalar, state: State, normals: Normals) -> Array:
        """Discount over the step that `step` takes; by default at `rate`.

        **Arguments:**

        - `start`, `end`, `state`, `normals`: as `step` was given them.

        **Returns:** what 1 paid at `end` is worth at `start`, on this path.
        """
        return jnp.exp(-integral(self._field("rate", "discount"), start, end))

    def suggested_features(self, time: Scalar, state: State) -> Array | None:
        """Suggest what the default regression should see of one path; by default nothing.

        **Arguments:**

        - `time`: in years.
        - `state`: one path's state at that time.

        **Returns:** a short vector that tells what the state implies for the future, with what
        matters most first. It takes the place of the prices and the rest of the state.
        """
        return None

    @property
    def assets(self) -> int:
        """How many leading entries of the state a payoff sees."""
        spot = getattr(self, "spot", None)
        return self._state_size if spot is None else np.size(spot)

    @property
    def factors(self) -> int:
        """How many normals a step takes."""
        return self._state_size

    @property
    def homogeneous(self) -> bool:
        """Whether a step depends on its length alone, so one sample can serve every date."""
        return False

    @property
    def max_step(self) -> float | Scalar | None:
        """The longest accurate step in years, or None if any step is exact."""
        steps = [model.max_step for model in self._inner_models if model.max_step is not None]
        return functools.reduce(namespace(steps).minimum, steps) if steps else None

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if name := self._correlation_field:
            yield from correlation_conditions(getattr(self, name), name)

    def _reaches(self, name: str, times: Array) -> Iterator[Condition]:
        for model in self._inner_models:
            yield from model._reaches(name, times)

    def _expectations(self) -> Iterator[Condition]:
        rates = {"rate": UNLIKELY_RATE, "dividend_yield": UNLIKELY_RATE}
        for name, size in {**rates, **self._unlikely_sizes}.items():
            value = getattr(self, name, None)
            value = value.values if isinstance(value, Curve) else value
            if isinstance(value, EitherArray):
                yield no_percentage(name, value, size)
        for part in self._parts:
            if isinstance(part, Curve):  # Its last value holds for ever, whatever its time.
                yield in_years("a Curve's times", part.times[:-1])
            elif isinstance(part, CashDividends):
                yield in_years("the dividends' times", part.times)
            elif isinstance(part, Model):
                yield from part._expectations()

    @property
    def _dividend_times(self) -> Array | None:
        times = [part.times for part in self._parts if isinstance(part, CashDividends)]
        times += [x for model in self._inner_models if (x := model._dividend_times) is not None]
        return merged(times) if any(map(len, times)) else None

    def _jump_times(self) -> list[Array]:
        times = [part.times for part in self._parts if isinstance(part, CashDividends)]
        return times + [times for model in self._inner_models for times in model._jump_times()]

    @property
    def _state_size(self) -> int:
        if type(self).initial_state is Model.initial_state and hasattr(self, "spot"):
            return np.size(self.spot)
        return len(jax.eval_shape(lambda: jnp.asarray(self.initial_state())))

    @property
    def _is_lognormal(self) -> bool:
        """Whether the log prices are jointly normal, so that a geometric mean is Markov."""
        return False

    @property
    def _has_normal_steps(self) -> bool:
        return type(self)._normal_step is not Model._normal_step

    @property
    def _has_jumps(self) -> bool:
        return False

    def _mandatory_times(self) -> list[Array]:
        """Times that a step must end on, and not straddle. Dividend times are added to them."""
        return [times for model in self._inner_models for times in model._mandatory_times()]

    def _refining_times(self) -> list[Array]:
        """Further times to end a step on, for accuracy. Their number follows from the parameters'
        values, so there are none where a trace hides those."""
        return [times for model in self._inner_models for times in model._refining_times()]

    def _after(self, elapsed: Scalar) -> Self:
        """The model once some time has passed, with its prices and its curves as they are."""

        def is_inner(part: object) -> bool:
            return isinstance(part, Model) and part is not self

        return jax.tree.map(
            lambda x: x._after(elapsed) if is_inner(x) else x, self, is_leaf=is_inner
        )

    def _prepared(self) -> "Model":
        """A model that steps alike, with the work that all its steps share already done."""
        return self

    def _correlation_root(self) -> CorrelationRoot | None:
        """Lets a simulation correlate the normals itself, with a root that is made only once."""
        return None

    def _correlated_step(self, start: Scalar, end: Scalar, state: State, shocks: Normals) -> Array:
        """`step`, on normals that have been through `_correlation_root`."""
        return self.step(start, end, state, shocks)

    def _normal_step(self, start: Scalar, end: Scalar, prices: Array) -> NormalStep | None:
        """The law of `step` from each of some prices of one asset, if it is that simple."""
        return None

    def _vega_and_rho(self, gradient: Self) -> tuple[Array | None, Array | None]:
        return _parallel_shift(gradient, "volatility"), _parallel_shift(gradient, "rate")

    def _delta(self, gradient: Self, to_prices: Array) -> Array:
        """From the derivatives to the parameters, and to the prices in today's state."""
        if self._forward_field is None:
            return to_prices
        return jnp.reshape(jnp.asarray(_parallel_shift(gradient, self._forward_field)), 1)

    def _discount_deviation(self, maturity: Scalar) -> Scalar | None:
        """If rates can go far below 0: the standard deviation of the log discount to a maturity."""
        return None

    @property
    def _parts(self) -> list[object]:
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return jax.tree.leaves(fields, lambda part: isinstance(part, Checked))

    @property
    def _inner_models(self) -> list["Model"]:
        """A hybrid steps as finely as the models inside it."""
        return [part for part in self._parts if isinstance(part, Model)]

    def _field(self, name: str, method: str) -> TermStructure:
        if not hasattr(self, name):
            raise ValueError(f"{type(self).__name__} needs a field `{name}` or its own `{method}`.")
        return getattr(self, name)


class FittedToCurve(Model):
    """A model that reproduces a curve, by taking out the variance that has built up since today.

    As time passes the curve stays, so the model is fitted anew and that variance counts from then.
    """

    _elapsed: Scalar | None = eqx.field(default=None, init=False, repr=False)

    @property
    def _time_of_fit(self) -> Scalar:
        return jnp.zeros(()) if self._elapsed is None else self._elapsed

    def _after(self, elapsed: Scalar) -> Self:
        return with_fields(self, _elapsed=elapsed)


def _parallel_shift(gradient: Model, name: str) -> Array | None:
    slopes = getattr(gradient, name, None)
    return slopes.values.sum(0) if isinstance(slopes, Curve) else slopes


def as_spot(spot: Numbers) -> Array:
    spot = as_array("spot", spot, 1)
    if not spot.size:
        raise ValueError("spot is empty; give one price an asset.")
    return spot


def average_decay(exponent: Array) -> Array:
    """(1 - exp(-x)) / x, by its series near 0, where the quotient loses its derivative."""
    small = jnp.abs(exponent) < _SERIES_REACH
    x = jnp.where(small, 1, exponent)
    series = jnp.polyval(
        jnp.array([1 / 5040, -1 / 720, 1 / 120, -1 / 24, 1 / 6, -1 / 2, 1]), exponent
    )
    return jnp.where(small, series, -jnp.expm1(-x) / x)
