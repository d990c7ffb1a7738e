"""Market data that changes with time."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..support.arrays import TIME_ROUNDING, Numbers, Scalar, as_array, by_row, matmul, safe_sqrt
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


class Curve(Checked):
    """A piecewise constant function of time, for a rate, a volatility or a yield.

    As a rate it is the instantaneous forward.

    **Arguments:**

    - `times`: increasing times in years. `values[i]` holds up to `times[i]`, and the last for ever.
    - `values`: one for each time, with a column an asset if they differ.
    """

    times: Float[Array, "..."]
    values: Float[Array, "..."]

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times, self.values = _by_time(times, "values", values)

    @staticmethod
    def from_zero_rates(times: Numbers, rates: Numbers) -> "Curve":
        """The curve of forwards that reproduces zero rates.

        **Arguments:**

        - `times`: increasing maturities in years.
        - `rates`: the continuously compounded zero rate to each.

        **Returns:** a `Curve` to use as a model's `rate`.
        """
        times, rates = _by_time(times, "rates", rates)
        accrued = jnp.diff(rates * by_row(times, rates), axis=0, prepend=0)
        enforce([within("times", times, POSITIVE), increasing("times", times)])
        return Curve(times, accrued / by_row(jnp.diff(times, prepend=0), rates))

    @staticmethod
    def from_discount_factors(times: Numbers, factors: Numbers) -> "Curve":
        """The curve of forwards that reproduces discount factors.

        **Arguments:**

        - `times`: increasing maturities in years.
        - `factors`: what 1 paid at each is worth today.

        **Returns:** a `Curve` to use as a model's `rate`.
        """
        times, factors = _by_time(times, "factors", factors)
        enforce([within("factors", factors, POSITIVE)])
        return Curve.from_zero_rates(times, -jnp.log(factors) / by_row(times, factors))

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"times": POSITIVE}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield increasing("times", self.times)

    def levels(self) -> PyTree:
        return self.values


class CashDividends(Checked):
    """Amounts by which the price drops at given times.

    On an exercise date that is also a dividend time, the holder sees the price after the drop.

    **Arguments:**

    - `times`: increasing ex-dividend times in years.
    - `amounts`: the cash paid at each, with a column an asset if they differ.
    """

    times: Float[Array, "..."]
    amounts: Float[Array, "..."]

    def __init__(self, times: Numbers, amounts: Numbers) -> None:
        self.times, self.amounts = _by_time(times, "amounts", amounts)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"times": POSITIVE, "amounts": NON_NEGATIVE}

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        yield increasing("times", self.times)

    def levels(self) -> PyTree:
        return self.amounts

    def paid(self, start: Scalar, end: Scalar) -> Array:
        # A dividend on a date belongs to the step that ends there, however the two were rounded.
        times = self.times * (1 - TIME_ROUNDING)
        return matmul(((times > start) & (times <= end)).astype(times.dtype), self.amounts)


Term: TypeAlias = Curve | Float[Array, "..."]


def _by_time(times: Numbers, name: str, values: Numbers) -> tuple[Array, Array]:
    times = jnp.atleast_1d(as_array("times", times, 1))
    values = jnp.atleast_1d(as_array(name, values, 2))
    if len(times) != len(values) or not len(times):
        raise ValueError(
            f"times and {name} must have one length, at least 1; got {len(times)} and "
            f"{len(values)}."
        )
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


def integral(term: Term | float, start: Array, end: Array, power: int = 1) -> Array:
    """The integral of a power of the term from `start` to `end`."""
    if not isinstance(term, Curve):
        return term**power * (end - start)
    low = jnp.append(-jnp.inf, term.times[:-1])
    high = jnp.append(term.times[:-1], jnp.inf)
    spent = jnp.clip(end[..., None], low, high) - jnp.clip(start[..., None], low, high)
    return matmul(spent, term.values**power)


def deviation_over(volatility: Term, start: Scalar, end: Scalar) -> Array:
    if isinstance(volatility, Curve):
        return safe_sqrt(integral(volatility, start, end, power=2))
    return volatility * safe_sqrt(end - start)


def value_after(term: Term, time: Scalar) -> Array:
    """The value in force just after `time`."""
    return term.values[jnp.sum(term.times[:-1] <= time)] if isinstance(term, Curve) else term


def knots(*terms: Term) -> list[Array]:
    return [term.times[:-1] for term in terms if isinstance(term, Curve)]


def is_flat(*terms: Term) -> bool:
    return not any(isinstance(term, Curve) for term in terms)
