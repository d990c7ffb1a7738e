"""A rate, a yield or a volatility that changes with time."""

from collections.abc import Sequence
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..support.arrays import as_array, namespace
from ..support.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Condition,
    enforce,
    increasing,
    within,
)
from ..support.host import numpy_unless_traced
from ..support.maths import by_row, matmul, safe_divide, safe_sqrt
from ..support.settings import with_usual_promotion
from ..support.types import ANY_RANK, TIME_ROUNDING, EitherArray, Numbers, Scalar

# How far today's discount factor may be from 1.
_FACTOR_ROUNDING = 1e-6


class Curve(Checked):
    """A piecewise constant function of time, for a rate, a volatility or a yield.

    As a rate it is the instantaneous forward.

    **Arguments:**

    - `times`: increasing times in years. `values[i]` holds up to `times[i]`, and the last for ever.
      So the value at a time of 0 holds for no time at all.
    - `values`: one for each time, with a column an asset if they differ.
    """

    times: Float[Array, "..."]
    values: Float[Array, "..."]

    domains: ClassVar = {"times": NON_NEGATIVE}
    _increasing_fields = ("times",)

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times, self.values = by_time(times, "values", values)

    @staticmethod
    @with_usual_promotion
    def from_zero_rates(times: Numbers, rates: Numbers) -> "Curve":
        """The curve of forwards that reproduces zero rates.

        **Arguments:**

        - `times`: increasing maturities in years. The first may be today.
        - `rates`: the continuously compounded zero rate to each.

        **Returns:** a `Curve` to use as a model's `rate`.
        """
        times, rates = by_time(times, "rates", rates)
        enforce([within("times", times, NON_NEGATIVE), increasing("times", times)])
        accrued = jnp.diff(rates * by_row(times, rates), axis=0, prepend=0.0)
        lengths = by_row(jnp.diff(times, prepend=0.0), rates)
        return Curve(times, jnp.where(lengths == 0, rates, safe_divide(accrued, lengths)))

    @staticmethod
    @with_usual_promotion
    def from_discount_factors(times: Numbers, factors: Numbers) -> "Curve":
        """The curve of forwards that reproduces discount factors.

        **Arguments:**

        - `times`: increasing maturities in years. The first may be today.
        - `factors`: what 1 paid at each is worth today.

        **Returns:** a `Curve` to use as a model's `rate`.
        """
        times, factors = by_time(times, "factors", factors)
        starts_at_one = Condition(
            "factors must be 1 at time 0, and go on to a later time",
            lambda xp, f, t: (t[0] > 0) | xp.all(abs(f[0] - 1) <= _FACTOR_ROUNDING) & (len(t) > 1),
            (factors, times),
        )
        enforce([within("factors", factors, POSITIVE), starts_at_one])
        maturities = by_row(times, factors)
        rates = safe_divide(-jnp.log(factors), maturities)
        # Today takes the rate that follows. Where jit hides a bad factor, it is NaN.
        first = jnp.where(starts_at_one.holds(jnp, factors, times), rates[:2][-1:], jnp.nan)
        return Curve.from_zero_rates(times, jnp.where(maturities == 0, first, rates))

    @with_usual_promotion
    def __call__(self, time: Numbers) -> Array:
        """The value in force from a time on, as a step that starts then needs it.

        **Arguments:**

        - `time`: in years; a number or an array.

        **Returns:** a value for each time, with a last axis if the curve has columns.

        >>> Curve(times=[1, 2], values=[3, 5])([0.5, 1, 9]).tolist()
        [3.0, 5.0, 5.0]
        """
        return value_after(self, as_array("time", time, ANY_RANK) * (1 + TIME_ROUNDING))

    @with_usual_promotion
    def integral(self, start: Numbers, end: Numbers, *, power: int = 1) -> Array:
        """The integral between two times: a rate's accrual, or with `power=2` a variance.

        **Arguments:**

        - `start`, `end`: in years; numbers, or arrays that broadcast.
        - `power`: the power of the values that is integrated.

        **Returns:** an integral for each pair of times, with a last axis if the curve has columns.

        >>> float(Curve(times=[1, 2], values=[3, 5]).integral(0.5, 3))
        11.5
        """
        times = as_array("start", start, ANY_RANK), as_array("end", end, ANY_RANK)
        return integral(self, *times, power)

    def levels(self) -> PyTree:
        return self.values


TermStructure: TypeAlias = Curve | Float[Array, "..."]


def by_time(times: Numbers, name: str, values: Numbers, least: int = 1) -> tuple[Array, Array]:
    times = jnp.atleast_1d(as_array("times", times, 1))
    values = jnp.atleast_1d(as_array(name, values, 2))
    if len(times) != len(values):
        raise ValueError(
            f"times and {name} must have one length; got {len(times)} and {len(values)}."
        )
    if len(times) < least:
        raise ValueError(f"times and {name} are empty; give at least one of each.")
    return times, values


def as_term_by_column(name: str, value: Curve | Numbers) -> TermStructure:
    """A number, a vector or a curve, for a model that learns its size from them."""
    return value if isinstance(value, Curve) else as_array(name, value, 1)


def as_term(name: str, value: Curve | Numbers, assets: int | None = None) -> TermStructure:
    """A number or a curve; one for each asset is allowed when `assets` is given."""
    term = as_term_by_column(name, value)
    require_assets(name, asset_shape(term), assets)
    return term


def require_assets(name: str, shape: tuple[int, ...], assets: int | None) -> None:
    if shape not in ((), (assets,)):
        wanted = f", or one for each of the {assets} assets in spot" if assets else ""
        raise ValueError(f"{name} has {shape[0]} values at a time; give one{wanted}.")


def asset_shape(term: TermStructure) -> tuple[int, ...]:
    return term.values.shape[1:] if isinstance(term, Curve) else term.shape


def integral(
    term: TermStructure | float, start: EitherArray, end: EitherArray, power: int = 1
) -> Array:
    """The integral of a power of the term from `start` to `end`."""
    if not isinstance(term, Curve):
        return term**power * (end - start)
    low, high, values = pieces(term, start, end)
    return matmul(high - low, values**power)


def pieces(term: TermStructure, start: EitherArray, end: EitherArray) -> tuple[Array, Array, Array]:
    """Where each of a term's values starts and ends between two times, and those values."""
    xp = namespace(term, start, end)
    if not isinstance(term, Curve):
        return xp.expand_dims(start, -1), xp.expand_dims(end, -1), term[None]
    ever = xp.asarray(xp.inf)
    low, high = xp.append(-ever, term.times[:-1]), xp.append(term.times[:-1], ever)
    return xp.clip(start[..., None], low, high), xp.clip(end[..., None], low, high), term.values


def deviation_over(volatility: TermStructure, start: EitherArray, end: EitherArray) -> Array:
    if isinstance(volatility, Curve):
        return safe_sqrt(integral(volatility, start, end, power=2))
    return volatility * safe_sqrt(end - start)


@numpy_unless_traced
def largest_deviation(volatility: TermStructure, times: EitherArray) -> Scalar:
    return deviation_over(volatility, times[0], times[-1]).max()


def value_after(term: TermStructure, time: Array) -> Array:
    """The value in force just after `time`."""
    if not isinstance(term, Curve):
        return term
    return term.values[jnp.sum(term.times[:-1] <= time[..., None], -1)]


def value_at(term: TermStructure, time: Scalar) -> Array:
    """The value in force up to `time`, however it and the curve's own times were rounded."""
    if not isinstance(term, Curve):
        return term
    return term.values[jnp.sum(term.times[:-1] * (1 + TIME_ROUNDING) < time)]


def knots(*terms: TermStructure) -> list[Array]:
    return [term.times[:-1] for term in terms if isinstance(term, Curve)]


def is_flat(*terms: TermStructure) -> bool:
    return not any(isinstance(term, Curve) for term in terms)


@numpy_unless_traced
def merged(times: Sequence[EitherArray], infinities: int = 0) -> Array:
    """Several lists of times as one, in order."""
    xp = namespace(times)
    return xp.sort(xp.concatenate([*times, xp.full(infinities, xp.inf)]))
