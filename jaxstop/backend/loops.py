"""Loops over a padded schedule. A CPU skips the padding; an accelerator computes and drops it.

On an accelerator, a branch or a loop of unknown length would wait for the host on every turn.
"""

import functools
import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..support.arrays import put, select, zeros
from ..support.settings import Arguments, Result, with_usual_promotion
from ..support.types import Flag, Index, Tree
from .device import in_own_program, on_cpu


def padded_length(length: int) -> int:
    """The next of 1, 2, 4, 7, 10, 14, 20, 28, 40, 56, ...: sizes about 1.4 times apart.

    They hold the usual schedules, such as 4, 12 and 52 dates a year, with little to spare.
    """
    sizes = [1, 2, 4, 7, 10]
    while sizes[-1] < length:
        sizes.append(2 * sizes[-2])
    return next(size for size in sizes if size >= length)


def redone(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Reverse mode keeps only its arguments, and computes the rest again.

    Each array that it keeps from a loop or a branch takes memory, and kernels of its own.
    """
    return jax.checkpoint(function, prevent_cse=False)


def branch(needed: Flag, update: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """As `when`, for an update that is too dear to compute and drop on any device."""
    if isinstance(needed, bool):
        return update(carry) if needed else carry
    return lax.cond(needed, update, lambda carry: carry, carry)


def when(needed: Bool[Array, ""], update: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`update(carry)` if it is needed, else `carry`."""
    if on_cpu():
        return branch(needed, update, carry)
    return jax.tree.map(functools.partial(jnp.where, needed), update(carry), carry)


def unless_idle(matters: Bool[Array, ""], update: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """For an update that changes nothing unless it matters. Only a CPU gains by skipping it."""
    return branch(matters, update, carry) if on_cpu() else update(carry)


def each(function: Callable[..., PyTree], cases: list[tuple]) -> list[PyTree]:
    """The function of each case. If they have one shape, a loop compiles it once.

    In a derivative or a caller's program they stay apart, so that any that is unused is dropped.
    """
    shapes = (jax.tree.flatten(jax.tree.map(lambda x: str(jnp.shape(x)), case)) for case in cases)
    are_alike = all(first == second for first, second in itertools.pairwise(shapes))
    return (_in_one_loop if in_own_program() and are_alike else _apart)(function, cases)


def _apart(function: Callable[..., PyTree], cases: list[tuple]) -> list[PyTree]:
    return [function(*case) for case in cases]


@eqx.filter_custom_jvp
def _in_one_loop(function: Callable[..., PyTree], cases: list[tuple]) -> list[PyTree]:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *cases)
    results = lax.map(lambda case: function(*case), stacked)
    return [select(results, number) for number in range(len(cases))]


@_in_one_loop.def_jvp
@with_usual_promotion
def _tangents_apart(primals: tuple, tangents: tuple) -> tuple:
    return eqx.filter_jvp(_apart, primals, tangents)


def map_factorisation(function: Callable[..., Tree], *arrays: Array) -> Tree:
    """`vmap`, for a function that calls LAPACK on a CPU.

    A batch there waits for XLA's other threads, so two fits that run at once could hang. So the
    matrices are taken in turn, and so are those of any `vmap` further out.
    """
    if not on_cpu():
        return jax.vmap(function)(*arrays)
    # `sequential_vmap` has no reverse mode, so the derivative is the plain function's.
    in_turn = jax.custom_jvp(lambda *rows: jax.custom_batching.sequential_vmap(function)(*rows))
    in_turn.defjvp(lambda rows, tangents: jax.jvp(function, rows, tangents))
    if len(arrays[0]) > 1:
        return lax.map(lambda rows: in_turn(*rows), arrays)
    return jax.tree.map(lambda found: found[None], in_turn(*(rows[0] for rows in arrays)))


def record(
    step: Callable[[Tree, Index], tuple[Tree, PyTree]], carry: Tree, needed: Index, length: int
) -> PyTree:
    """What `lax.scan` would stack over `length` turns, of which only the first `needed` count."""
    if length == 1:
        return select(step(carry, 0)[1], None)
    if not on_cpu():
        return lax.scan(step, carry, jnp.arange(length, dtype=jnp.int32))[1]
    # Under jit, so that finding its shapes and using it share one trace.
    step = jax.jit(step)

    def write(turn: Array, state: tuple[Tree, PyTree]) -> tuple[Tree, PyTree]:
        carry, entry = step(state[0], turn)
        return carry, put(state[1], turn, entry)

    first = jnp.int32(0)
    entries = zeros(jax.eval_shape(step, carry, first)[1], length)
    return lax.fori_loop(first, jnp.int32(needed), write, (carry, entries))[1]


def fold(step: Callable[[Tree, Index], Tree], carry: Tree, needed: Index, length: int) -> Tree:
    """Apply `step` for the first `needed` of `length` turns."""
    if length == 1:
        return step(carry, 0)
    if on_cpu():
        return lax.fori_loop(jnp.int32(0), jnp.int32(needed), lambda n, x: step(x, n), carry)

    def masked(carry: Tree, turn: Array) -> tuple[Tree, None]:
        return when(turn < needed, lambda carry: step(carry, turn), carry), None

    return lax.scan(masked, carry, jnp.arange(length, dtype=jnp.int32))[0]


@jax.custom_batching.custom_vmap
def anywhere(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """True if the flag is set in any element of a `vmap`, so that a branch stays a branch."""
    return flag.any()


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(flag), False
