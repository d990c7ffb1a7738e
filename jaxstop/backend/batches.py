"""Run one function on many cases, so that alike cases share the work that they have in common."""

import collections
import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..support.arrays import concrete, is_traced, namespace, select, to_host
from ..support.host import numpy_unless_traced
from ..support.settings import Result
from .chunks import Placement
from .compilation import side_by_side
from .device import cores
from .user_code import has_user_code

# Fewer cases are not worth a program of their own.
LEAST_ALIKE = 8
# A larger batch has little left to gain.
_LARGEST_BATCH = 20
# Batch sizes are multiples of this, so that one more case seldom needs a new program.
_SIZE_STEP = 4


def for_each_case(
    function: Callable[..., Result],
    cases: Sequence[tuple],
    group_by: Callable[..., PyTree],
    never_shared: Callable[..., PyTree] = lambda *case: None,
    most_in_memory: int | None = None,
    in_turn: bool = False,
    bar: str | None = None,
) -> list[Result]:
    """The compiled function's result for each tuple of arguments, found on all cores.

    Cases of one form that agree in the part that `group_by` picks go through `vmap` together, which
    computes once whatever follows from equal arrays alone. If that part is None, a case runs alone.
    `never_shared` picks the results of earlier programs, which only seem equal while they are the
    zeros of a dry run. `in_turn` runs one program at a time.
    """
    # Programs that exchange sums between devices must start in the same order on all of them.
    workers = 1 if in_turn or _has_mesh(cases[:1]) else cores()
    room = most_in_memory or 2 * workers * _LARGEST_BATCH
    most = min(_LARGEST_BATCH, _rounded_up(len(cases) / workers), room // 2)
    calls: list[tuple[Callable, tuple]] = []
    members: list[list[int]] = []
    for numbers in alike(cases, group_by):
        if len(numbers) < LEAST_ALIKE or most < _SIZE_STEP:
            calls += [(function, cases[n]) for n in numbers]
            members += [[n] for n in numbers]
            continue
        count = math.ceil(len(numbers) / (most - most % _SIZE_STEP))
        size = _rounded_up(len(numbers) / count)
        shared, own = _split([cases[n] for n in numbers], never_shared)
        for first in range(0, len(numbers), size):
            rows = np.minimum(np.arange(first, first + size), len(numbers) - 1)
            batch = _stacked([own[row] for row in rows])
            calls.append((_batched, (function, size, shared, batch)))
            members.append(numbers[first : first + size])
    threads = min(workers, room // max(map(len, members), default=1))
    results: dict[int, Result] = {}
    for (called, _), numbers, found in zip(
        calls, members, side_by_side(calls, threads, bar), strict=True
    ):
        each = _unstacked(found, len(numbers)) if called is _batched else [found]
        results.update(zip(numbers, each, strict=True))
    return [results[number] for number in range(len(cases))]


def alike(cases: Sequence[tuple], group_by: Callable[..., PyTree]) -> list[list[int]]:
    """The numbers of the cases in each group. Arrays that `jit` or `vmap` hides pass for equal."""
    if len(cases) < LEAST_ALIKE:
        return [[number] for number in range(len(cases))]
    groups: dict[Hashable, list[int]] = collections.defaultdict(list)
    for number, case in enumerate(cases):
        part = group_by(*case)
        if part is None or has_user_code(case):
            groups[number].append(number)
        else:
            values = map(concrete, filter(eqx.is_array, jax.tree.leaves(part)))
            groups[form_of(case), *(x is None or x.tobytes() for x in values)].append(number)
    return list(groups.values())


def form_of(tree: PyTree) -> Hashable:
    """All but the values of its arrays. Trees of one form can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


def _rounded_up(size: float) -> int:
    return _SIZE_STEP * math.ceil(size / _SIZE_STEP)


def _split(cases: list[tuple], never_shared: Callable[..., PyTree]) -> tuple[tuple, list[tuple]]:
    """What all the cases have in common, and what is left of each."""
    always_own = set(map(id, jax.tree.leaves(never_shared(*cases[0]))))

    def is_shared(first: object, *others: object) -> bool:
        if not eqx.is_array(first):
            return True
        if id(first) in always_own:
            return False
        others = tuple(other for other in others if other is not first)
        # Traced arrays may be equal in value and differ in their derivatives.
        if others and is_traced((first, others)):
            return False
        return all(np.array_equal(to_host(first), other) for other in to_host(others))

    mask = jax.tree.map(is_shared, *cases)
    return eqx.filter(cases[0], mask), [eqx.filter(case, mask, inverse=True) for case in cases]


def _is_placement(node: object) -> bool:
    return isinstance(node, Placement)


def _has_mesh(tree: PyTree) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=_is_placement)
    return any(_is_placement(node) and node.mesh is not None for node in nodes)


def _for_batches_of(size: int, case: tuple) -> tuple:
    def adjusted(node: PyTree) -> PyTree:
        return dataclasses.replace(node, batch_size=size) if _is_placement(node) else node

    return jax.tree.map(adjusted, case, is_leaf=_is_placement)


def _batched(function: Callable[..., Result], size: int, shared: tuple, batch: tuple) -> Result:
    def on_one(own: tuple) -> Result:
        return function(*_for_batches_of(size, eqx.combine(shared, own)))

    return jax.vmap(on_one, axis_size=size)(batch)


@numpy_unless_traced
def _stacked(trees: list[tuple]) -> tuple:
    return jax.tree.map(lambda *arrays: namespace(arrays).stack(arrays), *trees)


@numpy_unless_traced
def _unstacked(tree: Result, count: int) -> list[Result]:
    return [select(tree, row) for row in range(count)]
