"""Market data that changes with time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..support.arrays import (
    TIME_ROUNDING,
    EitherArray,
    Numbers,
    Scalar,
    as_array,
    by_row,
    matmul,
    namespace,
    safe_divide,
    safe_sqrt,
)
from ..support.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Checked,
    Condition,
    Domain,
    enforce,
    increasing,
    within,
)
from ..support.host import numpy_unless_traced
from ..support.settings import with_usual_promotion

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

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times, self.values = _by_time(times, "values", values)

    @staticmethod
    @with_usual_promotion
    def from_zero_rates(times: Numbers, rates: Numbers) -> "Curve":
        """The curve of forwards that reproduces zero rates.

        **Arguments:**

        - `times`: increasing maturities in years. The first may be today.
        - `rates`: the continuously compounded zero rate to each.

        **Returns:** a `Curve` to use as a model's `rate`.
        """
        times, rates = _by_time(times, "rates", rates)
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
        times, factors = _by_time(times, "factors", factors)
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

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"times": NON_NEGATIVE}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield increasing("times", self.times)

    def levels(self) -> PyTree:
        return self.values


class CashDividends(Checked):
    """Amounts by which the price drops at given times.

    On an exercise date that is also a dividend time, the holder sees the price after the drop.
    Today differs: the spot is before a dividend at time 0, and exercise today sees the spot.

    **Arguments:**

    - `times`: increasing ex-dividend times in years. There may be none.
    - `amounts`: the cash paid at each, with a column an asset if they differ.
    """

    times: Float[Array, "..."]
    amounts: Float[Array, "..."]

    def __init__(self, times: Numbers, amounts: Numbers) -> None:
        self.times, self.amounts = _by_time(times, "amounts", amounts, least=0)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"times": NON_NEGATIVE, "amounts": NON_NEGATIVE}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield increasing("times", self.times)

    def levels(self) -> PyTree:
        return self.amounts

    def paid(self, start: Scalar, end: Scalar) -> Array:
        # A dividend on a date belongs to the step that ends there, however the two were rounded.
        times = self.times * (1 - TIME_ROUNDING)
        return matmul(((times > start) & (times <= end)).astype(times.dtype), self.amounts)

    def paid_on_leaving(self, start: Scalar) -> Array:
        """A dividend today, which no step ends on."""
        return matmul(((self.times == 0) & (start <= 0)).astype(self.times.dtype), self.amounts)


Term: TypeAlias = Curve | Float[Array, "..."]


def _by_time(times: Numbers, name: str, values: Numbers, least: int = 1) -> tuple[Array, Array]:
    times = jnp.atleast_1d(as_array("times", times, 1))
    values = jnp.atleast_1d(as_array(name, values, 2))
    if len(times) != len(values):
        raise ValueError(
            f"times and {name} must have one length; got {len(times)} and {len(values)}."
        )
    if len(times) < least:
        raise ValueError(f"times and {name} are empty; give at least one of each.")
    return times, values


def as_term(name: str, value: Curve | Numbers, assets: int | None = None) -> Term:
    """A number or a curve; one for each asset is allowed when `assets` is given."""
    term = value if isinstance(value, Curve) else as_array(name, value, 1)
    require_assets(name, asset_shape(term), assets)
    return term


def require_assets(name: str, shape: tuple[int, ...], assets: int | None) -> None:
    if shape not in ((), (assets,)):
        wanted = f", or one for each of the {assets} assets in spot" if assets else ""
        raise ValueError(f"{name} has {shape[0]} values at a time; give one{wanted}.")


def asset_shape(term: Term) -> tuple[int, ...]:
    return term.values.shape[1:] if isinstance(term, Curve) else term.shape


def integral(term: Term | float, start: EitherArray, end: EitherArray, power: int = 1) -> Array:
    """The integral of a power of the term from `start` to `end`."""
    if not isinstance(term, Curve):
        return term**power * (end - start)
    xp = namespace(term, start, end)
    low, high = xp.append(-xp.inf, term.times[:-1]), xp.append(term.times[:-1], xp.inf)
    spent = xp.clip(end[..., None], low, high) - xp.clip(start[..., None], low, high)
    return matmul(spent, term.values**power)


def deviation_over(volatility: Term, start: EitherArray, end: EitherArray) -> Array:
    if isinstance(volatility, Curve):
        return safe_sqrt(integral(volatility, start, end, power=2))
    return volatility * safe_sqrt(end - start)


@numpy_unless_traced
def largest_deviation(volatility: Term, times: EitherArray) -> Scalar:
    return deviation_over(volatility, times[0], times[-1]).max()


def value_after(term: Term, time: Scalar) -> Array:
    """The value in force just after `time`."""
    return term.values[jnp.sum(term.times[:-1] <= time)] if isinstance(term, Curve) else term


def knots(*terms: Term) -> list[Array]:
    return [term.times[:-1] for term in terms if isinstance(term, Curve)]


def is_flat(*terms: Term) -> bool:
    return not any(isinstance(term, Curve) for term in terms)


@numpy_unless_traced
def merged(times: Sequence[EitherArray], infinities: int = 0) -> Array:
    """Several lists of times as one, in order."""
    xp = namespace(times)
    return xp.sort(xp.concatenate([*times, xp.full(infinities, xp.inf)]))
