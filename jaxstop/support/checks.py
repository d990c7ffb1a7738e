"""Conditions on input: a ValueError where the value is known, a status where it is traced."""

import contextlib
import copy
import dataclasses
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import UnionType
from typing import ClassVar, NamedTuple, SupportsIndex, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .arrays import as_array, concrete, is_traced
from .types import ANY_RANK, EitherArray, Tree

Domain = tuple[float, float]
ANY: Domain = (-math.inf, math.inf)
POSITIVE: Domain = (1e-30, math.inf)
NON_NEGATIVE: Domain = (0.0, math.inf)

# A spreadsheet counts dates in days since 1900, so today's is over the first of these. Times that
# are all past the second are likely to be calendar years.
_SERIAL_DATE, _CALENDAR_YEAR = 10_000, 1900

# Matched as text, since postponed annotations are text.
_REAL_HINT = re.compile(r"(\w+\.)*(float|Float|Array|ndarray)")

# From these sizes on, a rate and a volatility are likely to be percentages.
UNLIKELY_RATE, UNLIKELY_VOLATILITY, UNLIKELY_ENERGY_VOLATILITY = 1.0, 5.0, 10.0


class Condition(NamedTuple):
    """`holds` takes NumPy or `jax.numpy`, then the values, so one test serves both cases."""

    demand: str
    holds: Callable[..., EitherArray]
    values: tuple[EitherArray | float, ...]


def within(name: str, value: EitherArray | float, domain: Domain = ANY) -> Condition:
    low, high = domain
    wording = {ANY: "finite", POSITIVE: "finite and positive", NON_NEGATIVE: "finite and 0 or more"}
    demand = wording.get(domain, f"between {low:g} and {high:g}")
    return Condition(
        f"{name} must be {demand}",
        lambda xp, x: xp.all(xp.isfinite(x) & (x >= low) & (x <= high)),
        (value,),
    )


def valid_limit(name: str, value: EitherArray | float, domain: Domain = ANY) -> Condition:
    """`within`, for a limit that may be infinite, and then never binds."""
    low, high = domain
    wording = "a number" if domain == ANY else f"{low:g} or more"
    return Condition(
        f"{name} must be {wording}, or inf for no limit",
        lambda xp, x: xp.all((x >= low) & (x <= high) & (x > -math.inf)),
        (value,),
    )


def no_percentage(name: str, value: EitherArray | float, too_large: float) -> Condition:
    return Condition(
        f"{name} is {too_large:g} or more in size, which is {too_large:.0%}. If it is a "
        "percentage, divide it by 100",
        lambda xp, x: ~xp.any(abs(x) >= too_large),
        (value,),
    )


def in_years(name: str, times: EitherArray) -> Condition:
    return Condition(
        f"{name} lie thousands of years ahead. If they are a spreadsheet's serial dates or "
        "calendar years, give years from today in their place, as jaxstop.year_fractions does",
        lambda xp, t: ~(xp.any(t > _SERIAL_DATE) | xp.all(t > _CALENDAR_YEAR) & (t.size > 0)),
        (times,),
    )


def each_in_years(name: str, times: EitherArray) -> Condition:
    """`in_years` for the times of several contracts, of which only one may be a slip."""
    return in_years(name, times)._replace(holds=lambda xp, t: ~xp.any(t > _CALENDAR_YEAR))


def increasing(name: str, value: EitherArray) -> Condition:
    return Condition(
        f"{name} must be strictly increasing: sort them and drop repeats",
        # A schedule squeezed to maturity 0 is a limit, not a mistake.
        lambda xp, x: xp.all(x[1:] > x[:-1]) | xp.all(x == 0),
        (value,),
    )


def enforce(conditions: Iterable[Condition]) -> None:
    for demand, holds, values in conditions:
        on_host = [concrete(value) for value in values]
        if any(value is None for value in on_host):
            continue
        with np.errstate(all="ignore"):
            if not holds(np, *on_host):
                shown = np.array2string(np.asarray(on_host[0]), threshold=16, separator=", ")
                raise ValueError(f"{demand}; got {shown}.")


def as_count(name: str, value: object, minimum: int = 1, maximum: int = 2**31 - 1) -> int:
    """A whole number, which may be written as a float such as 2e6."""
    whole = int(value) if isinstance(value, float) and value % 1 == 0 else value
    try:
        count = operator.index(cast(SupportsIndex, whole))
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or not minimum <= count <= maximum:
        raise ValueError(
            f"{name} must be a whole number from {minimum} to {maximum}, fixed outside jit; "
            f"got {value!r}."
        )
    return count


def as_flag(name: str, value: object) -> bool:
    """Any text is true to Python, so "False" must not pass for a flag."""
    if is_traced(value) or np.asarray(value).ndim or value not in (True, False):
        raise ValueError(f"{name} must be True or False, fixed outside jit; got {value!r}.")
    return bool(value)


def require_type(name: str, value: object, kind: type | UnionType, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {example}; got {value!r}.")


@contextlib.contextmanager
def naming_contract(place: int) -> Iterator[None]:
    """Say which contract of a book an error is about."""
    try:
        yield
    except ValueError as error:
        error.add_note(f"This arose for contract {place} of the list.")
        raise


def make_arrays(module: eqx.Module) -> None:
    """In a user's subclass, `spot=100` or `spot=[90, 110]` becomes an array."""
    for field in dataclasses.fields(module):
        value, hint = getattr(module, field.name), getattr(field.type, "__name__", field.type)
        is_foreign = hasattr(value, "__array__") and not eqx.is_array(value)
        is_plain = is_foreign or isinstance(value, float | int | list | tuple)
        if is_plain and _REAL_HINT.match(str(hint)) and not field.metadata.get("static"):
            object.__setattr__(module, field.name, as_array(field.name, value, ANY_RANK))


def with_fields(module: Tree, **fields: object) -> Tree:
    """A copy with other fields. Its constructor would convert them again, or refuse them."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


class Checked(eqx.Module):
    """A module whose array fields must be finite and inside their domains."""

    # The fields that may be infinite, and the lists of times that must increase.
    _limit_fields: ClassVar[tuple[str, ...]] = ()
    _increasing_fields: ClassVar[tuple[str, ...]] = ()

    @property
    def domains(self) -> Mapping[str, Domain]:
        """The closed interval allowed for each field that has one."""
        return {}

    def conditions(self) -> Iterator[Condition]:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Checked):
                yield from value.conditions()
                value = value.levels()
            is_number = isinstance(value, float | int) or eqx.is_array(value)
            if is_number and (field.name in self.domains or not field.metadata.get("static")):
                check = valid_limit if field.name in self._limit_fields else within
                yield check(field.name, value, self.domains.get(field.name, ANY))
            if is_number and field.name in self._increasing_fields:
                yield increasing(field.name, value)

    def levels(self) -> Array | None:
        """The numbers to which an owner's domain applies, when this stands in for a number."""
        return None

    def __check_init__(self) -> None:
        enforce(self.conditions())
