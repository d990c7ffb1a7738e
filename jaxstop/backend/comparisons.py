"""Find the places where a user's function of one path jumps, and run it as if past one of them.

A function jumps at a comparison of real numbers, or at an operation like one, such as `floor`. Each
entry that such an operation gives is a site, and its margin is how far it is from changing.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..support.maths import by_row, safe_divide
from ..support.types import Tree
from .fusion import in_memory
from .interpreter import Intercepted, interpreted
from .staging import Staged, equations_in, staged_in

# A site is flipped if its distance is this near the wanted one, which leaves room for rounding.
WINDOW = 2e-3
EVERY_SITE = -1
# With more sites in one function, testing whether each matters costs more than it saves.
_MOST_TESTED = 8

# Where a margin is exactly 0 on some paths, the result changes only on one side of that.
_SIDES = {"gt": 1, "le": 1, "ge": -1, "lt": -1, "eq": 1, "ne": 1}
_SIDES |= {"floor": -1, "ceil": 1, "round": 1}
# These jump too, but have no one margin.
_UNMEASURED = {"argmax", "argmin", "rem", "top_k"}


class Sites(NamedTuple):
    """What is known of a function's sites from its operations."""

    sides: np.ndarray
    is_equality: np.ndarray  # such a site never changes, unless its margin is 0 on some paths
    are_all: bool  # whether the function has no other jump


class Bands(NamedTuple):
    """For each of a function's sites, the margins that count as next to a jump."""

    widths: Float[Array, " sites"]  # 0 for none
    sides: Float[Array, " sites"]  # 1 or -1 if only margins of that sign count, and otherwise 0
    priorities: Float[Array, " sites"]

    def distances(self, margins: Float[Array, "sites ..."]) -> Array:
        """The margins in units of their widths, or 0 where they do not count."""
        distances = margins * by_row(safe_divide(1.0, self.widths), margins)
        counts = (abs(distances) < 1) & (by_row(self.sides, margins) * distances >= 0)
        return jnp.where(counts, distances, 0)

    def around(self, distance: Float[Array, "..."]) -> "_Window":
        widths, sides = (by_row(x, distance[None]) for x in (self.widths, self.sides))
        return _Window(
            widths * jnp.maximum(distance - WINDOW, 0), widths * (distance + WINDOW), sides
        )


class _Window(NamedTuple):
    """For each site, the sizes between which a margin is flipped, and any sign it must have."""

    low: Float[Array, "sites ..."]
    high: Float[Array, "sites ..."]
    sides: Float[Array, "sites ..."]

    def holds(self, margins: Array, first: int) -> Array:
        """The margins are those of the sites from `first` on."""

        def own(rows: Array) -> Array:
            return jnp.expand_dims(
                rows[first : first + len(margins)], range(1, 1 + margins.ndim - rows.ndim)
            )

        low, high, sides = map(own, self)
        return (abs(margins) > low) & (abs(margins) < high) & (sides * margins >= 0)


class Margins(NamedTuple):
    values: Float[Array, "..."]  # a row for each site, and then the paths
    matter: Bool[Array, "..."]  # False where a change is known to have no effect


def sites_of(function: Staged) -> Sites:
    """`function` takes the arguments of `on_paths`: first numbers, and then vectors."""
    return _sites(function.operations, len(function.constants))


@functools.lru_cache(maxsize=256)
def _sites(operations: PyTree, constants: int) -> Sites:
    names, hidden = [], []
    if not operations.are_plain or not isinstance(operations.result, jax.ShapeDtypeStruct):
        none = np.zeros(0)
        return Sites(none, none, not any(map(_may_jump, operations.equations)))

    def note(equation: core.JaxprEqn, operands: list[Array], result: Array) -> Array:
        if _is_site(equation):
            for name, *_ in _as_sites(equation.primitive.name, operands, result):
                names.extend([name] * result.size)
        hidden.append(_hides_jumps(equation))
        return result

    def run(*inputs: Array) -> None:
        arguments = inputs[constants:]
        shared, rows = (
            [x for x in arguments if not x.ndim],
            [x[:, None] for x in arguments if x.ndim],
        )
        interpreted(Staged(list(inputs[:constants]), operations), shared, rows, note)

    jax.eval_shape(run, *(variable.aval for variable in operations.jaxpr.invars))
    sides = np.array([_SIDES[name] for name in names])
    return Sites(sides, np.isin(names, ["eq", "ne"]), not any(hidden))


def _is_site(equation: core.JaxprEqn) -> bool:
    is_test_for_nan = len(equation.invars) == 2 and equation.invars[0] is equation.invars[1]
    return equation.primitive.name in (*_SIDES, "sign") and not is_test_for_nan


def _hides_jumps(equation: core.JaxprEqn) -> bool:
    """A function with a derivative of its own is trusted."""
    if equation.primitive.name.startswith("custom_"):
        return False
    inner = [x for jaxpr in core.jaxprs_in_params(equation.params) for x in equations_in(jaxpr)]
    return any(map(_may_jump, inner)) or (_may_jump(equation) and not _is_site(equation))


def _may_jump(equation: core.JaxprEqn) -> bool:
    def is_real(atoms: Sequence[PyTree]) -> bool:
        return bool(atoms) and jnp.issubdtype(atoms[0].aval.dtype, jnp.floating)

    name = equation.primitive.name
    is_cut = name == "convert_element_type" and not is_real(equation.outvars)
    is_ranked = name == "sort" and len(equation.invars) > 1
    jumps = _is_site(equation) or name in _UNMEASURED or is_cut or is_ranked
    return jumps and is_real(equation.invars)


def _as_sites(
    name: str, operands: list[Array], result: Array
) -> list[tuple[str, Array, Array, Array]]:
    """Each one's name, margin and result, and its result on the other side. A sign has two."""
    value = operands[0]
    if name == "sign":
        return [("gt", value, value > 0, value <= 0), ("lt", value, value < 0, value >= 0)]
    if name in ("floor", "ceil", "round"):
        margin = value - (jnp.floor(value) + 0.5 if name == "round" else jnp.round(value))
        return [(name, margin, result, result - jnp.sign(margin))]
    margin = value - operands[1]
    return [(name, abs(margin) if name in ("eq", "ne") else margin, result, ~result)]


def _run(
    function: Staged,
    shared: Sequence[Array],
    arrays: Sequence[Array],
    window: _Window | None = None,
) -> tuple[Array, Float[Array, "sites ..."]]:
    """The result, with any margins in the window flipped; and the margins."""
    paths = jnp.broadcast_shapes(*(array.shape[1:] for array in arrays))
    margins: list[Array] = []

    def visit(equation: core.JaxprEqn, operands: list[Array], result: Array) -> Array:
        if not _is_site(equation):
            return result
        results = []
        for _, margin, own, other in _as_sites(equation.primitive.name, operands, result):
            first, rows = sum(map(len, margins)), margin.reshape(-1, *paths)
            margins.append(rows)
            is_flipped = window is not None and window.holds(rows, first).reshape(own.shape)
            results.append(jnp.where(is_flipped, other, own).astype(result.dtype))
        return functools.reduce(operator.sub, results)

    return interpreted(function, shared, arrays, visit), jnp.concatenate(margins)


class _Flipped(Intercepted):
    window: _Window

    def on_paths(self, shared: Sequence[Array], arrays: Sequence[Array], matters: PyTree) -> Array:
        return _run(self, shared, arrays, self.window)[0]


class _Measured(Intercepted):
    bands: Bands | None
    report: Callable[[Margins], None] = eqx.field(static=True)

    def on_paths(self, shared: Sequence[Array], arrays: Sequence[Array], matters: PyTree) -> Array:
        result, margins = _run(self, shared, arrays)
        matter = jnp.broadcast_to(matters, margins.shape)
        if self.bands is not None and len(margins) <= _MOST_TESTED:
            windows = map(self.bands.around, abs(self.bands.distances(margins)))
            changes = jnp.stack([_run(self, shared, arrays, x)[0] != result for x in windows])
            matter &= changes.reshape(len(margins), -1, *margins.shape[1:]).any(1)
        self.report(Margins(margins, matter))
        return result


def jumping_functions(tree: PyTree) -> list[Staged]:
    """Those with any site, in the order that the lists of bands and margins follow."""
    return [function for function in staged_in(tree) if len(sites_of(function).sides)]


def flipped(
    tree: Tree,
    site: Int[Array, "..."],
    bands: Sequence[Bands] | None = None,
    distance: Float[Array, " paths"] | None = None,
) -> Tree:
    """The tree, with one of its sites or `EVERY_SITE` taken as past its jump.

    With bands, a site is flipped only where it is at this distance.
    """
    edges = np.cumsum([0, *(len(sites_of(x).sides) for x in jumping_functions(tree))])

    def wrapped(function: Staged, n: int) -> Staged:
        numbers = by_row(jnp.arange(edges[n], edges[n + 1]), site[None])
        is_meant, ones = (site == numbers) | (site == EVERY_SITE), jnp.ones(numbers.shape)
        window = _Window(-ones, np.inf * ones, 0 * ones)
        if bands is not None and distance is not None:
            window = bands[n].around(distance)
        window = in_memory(window._replace(high=jnp.where(is_meant, window.high, 0)))
        return _Flipped(function.constants, function.operations, window)

    return _replaced(tree, wrapped)


def measured(
    run: Callable[[Tree], PyTree], tree: Tree, bands: Sequence[Bands] | None = None
) -> tuple[PyTree, list[Margins | None]]:
    """`run(tree)`, and for each jumping function its margins, with a first axis for its calls.

    No call may be inside a loop or a transformation. With bands, a site matters only if flipping
    it changes what its function returns.
    """
    calls: list[list[Margins]] = [[] for _ in jumping_functions(tree)]

    def wrapped(function: Staged, n: int) -> Staged:
        own = None if bands is None else bands[n]
        return _Measured(function.constants, function.operations, own, calls[n].append)

    result = run(_replaced(tree, wrapped))
    return result, [jax.tree.map(lambda *x: jnp.stack(x), *own) if own else None for own in calls]


def _replaced(tree: Tree, wrapped: Callable[[Staged, int], Staged]) -> Tree:
    numbers = iter(range(len(jumping_functions(tree))))

    def replace(node: PyTree) -> PyTree:
        jumps = isinstance(node, Staged) and len(sites_of(node).sides)
        return wrapped(node, next(numbers)) if jumps else node

    return jax.tree.map(replace, tree, is_leaf=lambda node: isinstance(node, Staged))
