"""Keep a sheet's tracks as modes where they take few values, and otherwise in the paths' memory.

Every path is valued in every mode, so a fit or a lattice is exact in a track that is a mode. One in
the memory is part of the state, and a regression takes it for a feature.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...payoffs.payoff import Memory
from ...support.arrays import as_array, concrete, namespace, real
from ...support.host import numpy_unless_traced
from ...support.types import EitherArray, Numbers
from .expressions import PHASE
from .track_forms import REAL, TrackForm

# For each track its entries, on the first axis, and then any paths.
TrackValues: TypeAlias = dict[str, Array]


class Tracks(eqx.Module):
    """A mode's number has a digit for each track that is a mode, and a last one for the grid.

    A digit counts from the track's value today, so that today's mode is 0.
    """

    forms: tuple[TrackForm, ...]
    initial: tuple[Float[Array, "..."], ...]  # at the contract's start
    today: tuple[Float[Array, "..."], ...]
    grids: int = eqx.field(static=True)
    mode_names: tuple[str, ...] = eqx.field(static=True, default=())

    def names_for(self, modes: int) -> tuple[str, ...]:
        """The tracks to keep as modes, within this many. Those that branch always are."""
        return _as_modes(self.forms, modes // self.grids)

    def memory_with(self, given: Mapping[str, Array]) -> Float[Array, " memory"]:
        """Today's, but for these tracks."""
        values = {form.name: x for form, x in zip(self.forms, self.today, strict=True)} | dict(
            given
        )
        return _joined([(form.shape, values[form.name]) for form in self._in_memory])

    @property
    def modes(self) -> int:
        return self.grids * math.prod(count for *_, count, _ in self._digits())

    @property
    def memory_size(self) -> int:
        return sum(form.example.size for form in self._in_memory)

    def values(self, mode: Int[Array, "..."] | int, memory: Memory) -> TrackValues:
        found, first = {}, 0
        for form, (start, low, _), count, stride in self._digits():
            value = low + (mode // stride + start - low) % count
            found[form.name] = jnp.array(value, form.example.dtype, ndmin=memory.ndim)
        for form in self._in_memory:
            rows = memory[first : (first := first + form.example.size)]
            found[form.name] = rows.astype(form.example.dtype)
        return {form.name: found[form.name] for form in self.forms}

    def as_at_the_start(self, memory: Memory) -> TrackValues:
        """With the initial values in place of a mode. They do not change as the contract ages."""
        pairs = zip(self.forms, self.initial, strict=True)
        initial = {
            x.name: jnp.array(value, x.example.dtype, ndmin=memory.ndim)
            for x, value in pairs
            if x.name in self.mode_names
        }
        return self.values(0, memory) | initial

    def modes_among(self, other: "Tracks") -> Int[np.ndarray, " modes"]:
        """The number that each mode has in other tracks with the same names as modes."""
        with jax.ensure_compile_time_eval():
            modes = jnp.arange(self.modes, dtype=np.int32)
            values = self.values(modes, jnp.zeros((self.memory_size, self.modes)))
            return np.asarray(other.mode_of(values, modes % self.grids))

    def standing_with(self, given: Mapping[str, Numbers]) -> tuple[int, Float[Array, " memory"]]:
        """The mode and the memory in which some tracks have these values, and the rest today's."""
        values = {form.name: today for form, today in zip(self.forms, self.today, strict=True)}
        if unknown := given.keys() - values.keys():
            names = [name for name in values if name != PHASE]
            raise ValueError(f"tracks must be among {names}; got {sorted(unknown)}.")
        values |= {name: as_array(f"tracks[{name!r}]", x, 1) for name, x in given.items()}
        mode = 0
        for form, (start, low, high), count, stride in self._digits():
            value = concrete(values[form.name])
            if value is None or value.ndim or value not in range(low, high + 1):
                raise ValueError(
                    f"tracks[{form.name!r}] must be one whole number from {low} to {high}, fixed "
                    f"outside jit; got {value}."
                )
            mode += (int(value) - start) % count * stride
        return mode, self.memory_with(values)

    def mode_of(self, values: Mapping[str, Array], grid: Array | int) -> Int[Array, "..."]:
        """A mode that cannot be reached may lead out of range, and is then kept within it."""
        mode = jnp.asarray(grid, np.int32)
        for form, (start, low, high), count, stride in self._digits():
            digit = jnp.clip(values[form.name][0].astype(np.int32), low, high) - start
            mode += stride * jnp.where(digit < 0, digit + count, digit)
        return mode

    def parts_in(self, names: Sequence[str]) -> Int[np.ndarray, " modes"]:
        """Each mode's number, with the digits of all other tracks set to 0."""
        modes = np.arange(self.modes, dtype=np.int32)
        others = (x for x in self._digits() if x[0].name not in names)
        return modes - sum(modes // stride % count * stride for *_, count, stride in others)

    def memory_of(self, values: Mapping[str, Array], like: Memory) -> Memory:
        rows = [values[form.name].astype(real()) for form in self._in_memory]
        rows = [jnp.broadcast_to(x, (len(x), *like.shape[1:])) for x in rows]
        return jnp.concatenate(rows) if rows else like

    @property
    def _in_memory(self) -> list[TrackForm]:
        return [form for form in self.forms if form.name not in self.mode_names]

    def _digits(self) -> Iterator[tuple[TrackForm, tuple[int, int, int], int, int]]:
        """Each track that is a mode, with its span, its count of values and its place value."""
        stride = self.grids
        for form in self.forms:
            if form.name in self.mode_names:
                assert form.span is not None
                yield form, form.span, int(form.count), stride
                stride *= int(form.count)


def _as_modes(forms: Sequence[TrackForm], most: int) -> tuple[str, ...]:
    """A path has one memory for all its modes, so what the memory reads must be in it too."""
    for form in forms:
        if form.branches and form.span is None:
            raise ValueError(
                f"The Track {form.name!r} must be a flag or a count, since it is updated or read "
                "in the `then` of a Right, or of a Trigger at Anytime. One path has a value of it "
                "for each time of going on as that sheet."
            )
    # Beside a real number, a count is often its divisor, and its unreachable 0 would give NaN.
    has_reals = any(form.kind == REAL for form in forms)
    modes = list(forms)
    for form in sorted(forms, key=lambda form: -form.count):
        is_too_many = math.prod(x.count for x in modes) > most or (has_reals and form.count > 2)
        if is_too_many and form.count > 1 and not form.branches:
            modes = [x for x in modes if x.name != form.name and x.name not in form.reads]
    return tuple(form.name for form in modes)


@numpy_unless_traced
def _joined(values: list[tuple[tuple[int, ...], EitherArray]]) -> Float[Array, " memory"]:
    xp = namespace(values)
    return xp.concatenate(
        [np.zeros(0, real()), *(xp.broadcast_to(x, s).ravel() for s, x in values)]
    )
