"""Work out from a sheet's functions what each track is: its type, its range and its inputs."""

import functools
import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.intervals import ANYTHING, Interval, interval_of, spanning
from ...support.arrays import as_array, concrete, is_traced, real
from .clauses import Exit, Right, Track, Trigger
from .expressions import PHASE, Scope, Traced, fault_in
from .outline import Entry
from .timeline import Timetable
from .times import Anytime, Fixed, listed

# NumPy's letters for a flag, a whole number and a real one. Each holds those before it.
FLAG, WHOLE, REAL = _KINDS = "b", "i", "f"

# By the label of each expression.
Functions = Mapping[str, Traced]


class TrackForm(eqx.Module):
    name: str = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    reads: tuple[str, ...] = eqx.field(static=True, default=())  # the tracks that it depends on
    # If it is one flag or whole number of a known range: its start, its least and its greatest.
    span: tuple[int, int, int] | None = eqx.field(static=True, default=None)
    # Whether one path has several values of it, under other decisions or on other grids.
    branches: bool = eqx.field(static=True, default=False)

    @property
    def example(self) -> jax.ShapeDtypeStruct:
        dtypes = {FLAG: np.dtype(bool), WHOLE: np.dtype(np.int32), REAL: real()}
        return jax.ShapeDtypeStruct(self.shape, dtypes[self.kind])

    @property
    def count(self) -> float:
        """How many values it can take."""
        return math.inf if self.span is None else self.span[2] - self.span[1] + 1


def as_values(given: Fixed | Array) -> Array:
    return as_array("initial", given.numbers) if isinstance(given, Fixed) else given


def initial_values(entries: Sequence[Entry]) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for entry in entries:
        if isinstance(track := entry.clause, Track):
            value = as_values(track.initial)
            first, own = concrete(found.setdefault(track.name, value)), concrete(value)
            if first is not None and own is not None and not np.array_equal(first, own):
                raise ValueError(
                    f"In {entry.label}: initial is {own}, but an earlier Track of that name starts "
                    f"at {first}. Give both the same."
                )
    has_phases = any(entry.enters is not None for entry in entries)
    return found | ({PHASE: as_array("phase", 0)} if has_phases else {})


def typed_scope(entries: Sequence[Entry], initial: Mapping[str, Array], scope: Scope) -> Scope:
    """Each track starts with the type of its initial value, and takes that of its updates."""
    updates = [(x.clause, x.expressions["update"]) for x in entries if isinstance(x.clause, Track)]
    least = {name: TrackForm(name, _least_kind(x), x.shape) for name, x in initial.items()}
    least |= {PHASE: TrackForm(PHASE, WHOLE, ())} if PHASE in least else {}
    forms = least | {track.name: _as_given(track) for track, _ in updates}
    while True:
        scope = scope._replace(tracks={name: form.example for name, form in forms.items()})
        for track, update in updates:
            result = scope.trace(update).function.result
            try:
                least[track.name] = _holding(least[track.name], result)
            except ValueError:
                shapes = f"{result.shape}, but the Track has {least[track.name].shape}"
                raise fault_in(update, f"it returns shape {shapes}.") from None
        if least == forms:
            return scope
        forms = dict(least)


def _as_given(track: Track) -> TrackForm:
    if isinstance(track.initial, Fixed):
        return TrackForm(track.name, FLAG if isinstance(track.initial.numbers, bool) else WHOLE, ())
    return TrackForm(track.name, REAL, track.initial.shape)


def _least_kind(initial: Array) -> str:
    """The narrowest that holds the value."""
    if is_traced(initial) or (value := concrete(initial)) is None or (value % 1).any():
        return REAL
    return FLAG if np.isin(value, (0, 1)).all() else WHOLE


def _holding(form: TrackForm, result: jax.ShapeDtypeStruct) -> TrackForm:
    kind = WHOLE if jnp.issubdtype(result.dtype, jnp.integer) else REAL
    kind = max(form.kind, FLAG if result.dtype == bool else kind, key=_KINDS.index)
    return TrackForm(form.name, kind, np.broadcast_shapes(form.shape, result.shape))


def track_forms(
    entries: Sequence[Entry],
    initial: Mapping[str, Array],
    scope: Scope,
    functions: Functions,
    table: Timetable,
) -> tuple[TrackForm, ...]:
    """`initial` are today's values. `table` has a column an entry, and a row a time."""
    ranges = _ranges(entries, initial, scope, functions, table)
    reads = _inputs(entries, list(initial), functions)

    def form(name: str, example: jax.ShapeDtypeStruct) -> TrackForm:
        kind, span, (low, high) = example.dtype.kind, None, ranges[name]
        if kind != REAL and not example.shape and math.isfinite(high - low):
            span = int(np.asarray(concrete(initial[name]))), int(low), int(high)
        branches = PHASE in (name, *reads[name]) and any(map(_splits_phases, entries))
        return TrackForm(name, kind, example.shape, reads[name], span, branches)

    return tuple(form(*track) for track in scope.tracks.items())


def _splits_phases(entry: Entry) -> bool:
    clause = entry.clause
    is_open = isinstance(clause, Exit) and isinstance(clause.times, Anytime)
    return entry.enters is not None and (is_open or isinstance(clause, Right))


def _inputs(
    entries: Sequence[Entry], names: Sequence[str], functions: Functions
) -> dict[str, tuple[str, ...]]:
    """The tracks that each depends on, at first hand or through others."""
    reads: dict[str, set[str]] = {name: set() for name in names}
    for entry in entries:
        read = {name: functions[x.label].names_read for name, x in entry.expressions.items()}
        used = set().union(*read.values())
        if isinstance(entry.clause, Track):
            reads[entry.clause.name] |= used
            used.add(entry.clause.name)
        if isinstance(entry.clause, Trigger) and entry.enters is not None:
            reads[PHASE] |= read["when"]
        # A track changes only in its own phase, which matters if an inner sheet has to do with it.
        for name in used if entry.phase else ():
            reads[name].add(PHASE)
    for _ in names:
        reads = {name: own.union(*(reads[x] for x in own)) for name, own in reads.items()}
    return {name: tuple(sorted(own)) for name, own in reads.items()}


def _ranges(
    entries: Sequence[Entry],
    initial: Mapping[str, Array],
    scope: Scope,
    functions: Functions,
    table: Timetable,
) -> dict[str, Interval]:
    """Bounds on every value that each track takes, from running its updates on intervals."""

    def at_the_start(name: str, example: jax.ShapeDtypeStruct) -> Interval:
        if example.dtype.kind == REAL or (value := concrete(initial[name])) is None:
            return ANYTHING
        if name == PHASE:
            return Interval(0, max(entry.enters or 0 for entry in entries))
        if example.dtype == bool:
            return Interval(0, 1)
        return ANYTHING if is_traced(table) else Interval(float(value.min()), float(value.max()))

    @functools.cache
    def updated(column: int, *tracks: Interval) -> Interval:
        track, update = entries[column].clause, entries[column].expressions["update"]
        assert isinstance(track, Track)
        indices = Interval(0, len(listed(track.times)) - 1)
        arguments = [ANYTHING, indices, ANYTHING, ANYTHING, *tracks]
        return interval_of(functions[update.label].function, arguments)

    now = {name: at_the_start(name, example) for name, example in scope.tracks.items()}
    ever = dict(now)
    for _, column in [] if is_traced(table) else np.argwhere(table.is_due[..., 0]):
        track = entries[column].clause
        if isinstance(track, Track) and scope.tracks[track.name].dtype.kind == WHOLE:
            value = updated(column, *now.values())
            ever[track.name] = spanning(ever[track.name], value)
            # In another phase the update is left out.
            now[track.name] = ever[track.name] if PHASE in now else value
    return ever
