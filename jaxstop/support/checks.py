"""Conditions on input: a ValueError where the value is known, a status where it is traced."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .arrays import frozen, is_traced, known

Domain = tuple[float, float]
ANY: Domain = (-math.inf, math.inf)
POSITIVE: Domain = (1e-30, math.inf)
NON_NEGATIVE: Domain = (0.0, math.inf)


class Condition(NamedTuple):
    """`holds` takes NumPy or `jax.numpy`, then the values, so one test serves both cases."""

    demand: str
    holds: Callable[..., Any]
    values: tuple[Any, ...]


def within(name: str, value: Any, domain: Domain = ANY) -> Condition:
    low, high = domain
    wording = {ANY: "finite", POSITIVE: "finite and positive", NON_NEGATIVE: "finite and 0 or more"}
    demand = wording.get(domain, f"between {low:g} and {high:g}")
    return Condition(
        f"{name} must be {demand}",
        lambda xp, x: xp.all(xp.isfinite(x) & (x >= low) & (x <= high)),
        (value,),
    )


def increasing(name: str, value: Array) -> Condition:
    return Condition(
        f"{name} must be strictly increasing: sort them and drop repeats",
        # A schedule squeezed to maturity 0 is a limit, not a mistake.
        lambda xp, x: xp.all(x[1:] > x[:-1]) | xp.all(x == 0),
        (value,),
    )


def enforce(conditions: Iterable[Condition]) -> None:
    for demand, holds, values in conditions:
        concrete = [known(value) for value in values]
        if any(value is None for value in concrete):
            continue
        with np.errstate(all="ignore"):
            if not holds(np, *concrete):
                shown = np.array2string(np.asarray(concrete[0]), threshold=16, separator=", ")
                raise ValueError(f"{demand}; got {shown}.")


def as_count(name: str, value: Any, minimum: int = 1, maximum: int = 2**31 - 1) -> int:
    """A whole number, which may be written as a float such as 2e6."""
    try:
        count = operator.index(int(value) if isinstance(value, float) and value % 1 == 0 else value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or not minimum <= count <= maximum:
        raise ValueError(
            f"{name} must be a whole number from {minimum} to {maximum}, fixed outside jit; "
            f"got {value!r}."
        )
    return count


def as_flag(name: str, value: Any) -> bool:
    """Any text is true to Python, so "False" must not pass for a flag."""
    if is_traced(value) or np.ndim(value) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, fixed outside jit; got {value!r}.")
    return bool(value)


def require_type(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {example}; got {value!r}.")


class Checked(eqx.Module):
    """A module whose array fields must be finite and inside their domains."""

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
            if isinstance(value, float | int) or eqx.is_array(value):
                yield within(field.name, value, self.domains.get(field.name, ANY))

    def levels(self) -> Any:
        """The numbers to which an owner's domain applies, when this stands in for a number."""
        return None

    def __check_init__(self) -> None:
        enforce(self.conditions())


class Status(eqx.Module):
    """Why a figure is NaN. `ok` is an array and works under `jit`; `message` is for people."""

    failed: Bool[Array, "*batch reasons"]
    reasons: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(conditions: Iterable[Condition]) -> "Status":
        return Status.flagging([(c.demand, ~c.holds(jnp, *frozen(c.values))) for c in conditions])

    @staticmethod
    def flagging(flags: list[tuple[str, Any]]) -> "Status":
        # Stacking them would compile a kernel for each flag; this compiles one for all.
        places, failed = jnp.arange(len(flags)), jnp.zeros(len(flags), bool)
        for place, (_, flag) in enumerate(flags):
            failed |= flag & (places == place)
        return Status(failed, tuple(reason for reason, _ in flags))

    def __or__(self, other: "Status") -> "Status":
        return Status(jnp.concatenate([self.failed, other.failed]), self.reasons + other.reasons)

    @property
    def ok(self) -> Bool[Array, "..."]:
        return ~self.failed.any(-1)

    @property
    def message(self) -> str:
        """The first reason for each element that failed; later ones only follow from it."""
        failed = np.asarray(self.failed)
        lines = [
            (f"element {list(index)}: " if index else "") + self.reasons[failed[index].argmax()]
            for index in np.ndindex(failed.shape[:-1])
            if failed[index].any()
        ]
        return "; ".join(lines) or "ok"

    def guard(self, value: Array) -> Array:
        """NaN unless all is well. A product, so that derivatives turn NaN too."""
        return value * jnp.where(self.ok, 1, jnp.nan)

    def __repr__(self) -> str:
        return "Status(traced)" if known(self.failed) is None else f"Status({self.message})"
