"""Trace a user's function now, so that a compiled program holds what it computes and not the code.

`jit` keys on a function's identity, and would go on pricing with the old value of a notebook's
`strike`. A `Staged` function is keyed on its operations, and its constants are arguments.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from ..support.arrays import real
from ..support.types import EitherArray
from .device import full_precision

# The operations that JAX itself exports, and those that it makes random keys with.
_PLAIN = {"random_wrap", "random_unwrap"} | {
    primitive.name
    for module in (core.primitives, jax.lax)
    for primitive in vars(module).values()
    if isinstance(primitive, core.Primitive)
}


class Operations:
    """A jaxpr without constants, equal to any other that does the same."""

    def __init__(self, jaxpr: Jaxpr, result: PyTree) -> None:
        self.jaxpr, self.result, self.structure = jaxpr, result, jax.tree.structure(result)
        self._key = (tuple(_contents(jaxpr, with_derivatives=True)), self.structure)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operations) and self._key == other._key

    @functools.cached_property
    def equations(self) -> list[JaxprEqn]:
        """All of them, with those inside loops, branches and calls."""
        return list(equations_in(self.jaxpr))

    @functools.cached_property
    def names(self) -> set[str]:
        return {equation.primitive.name for equation in self.equations}

    @property
    def are_plain(self) -> bool:
        """Whether they only compute. A callback or another library's operation may do more."""
        return self.names <= _PLAIN and not self.jaxpr.effects


class Staged(eqx.Module):
    """What a function computed when it was traced, for arguments of the shapes it was given."""

    constants: list[EitherArray]
    operations: Operations = eqx.field(static=True)

    @property
    def result(self) -> PyTree:
        """The shapes of what it returns."""
        return self.operations.result

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.operations.jaxpr, (), *self.inputs(*arguments))
        return jax.tree.unflatten(self.operations.structure, map(jax.numpy.asarray, outputs))

    def inputs(self, *arguments: PyTree) -> list[PyTree]:
        """The constants, and then these arguments."""
        inputs = [*self.constants, *jax.tree.leaves(arguments)]
        if jax.sharding.get_abstract_mesh().manual_axes:
            # What a shard closed over keeps the outer mesh until some operation has read it.
            return [jax.lax.select(True, x, x) for x in inputs]
        return inputs


def stage(function: Callable[..., PyTree], *examples: PyTree) -> Staged:
    """Trace `function` on arguments shaped like `examples`."""
    # A new function each time, or JAX would answer from its cache.
    trace = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)
    # Operations remember the mesh that was current, and will run under another.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), full_precision():
        closed, result = trace(*examples)
    jaxpr = closed.jaxpr
    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))

    def lift(atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, Literal):
            return atom
        variable = Var(atom.aval)
        constants[variable] = np.asarray(atom.val, shape_of(atom).dtype)
        return variable

    def lifted(equation: JaxprEqn) -> JaxprEqn:
        # An index that is fixed compiles to far quicker code.
        if equation.primitive.name.startswith(("dynamic_", "gather", "scatter")):
            return equation
        return equation.replace(invars=[lift(atom) for atom in equation.invars])

    equations, outputs = [lifted(e) for e in jaxpr.eqns], [lift(atom) for atom in jaxpr.outvars]
    inputs = [*constants, *jaxpr.invars]
    jaxpr = jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)
    values = [x if isinstance(x, jax.Array) else np.array(x) for x in constants.values()]
    return Staged(values, Operations(jaxpr, result))


def staged_in(tree: PyTree) -> list[Staged]:
    def is_staged(node: object) -> bool:
        return isinstance(node, Staged)

    return list(filter(is_staged, jax.tree.leaves(tree, is_staged)))


def example(*shape: int) -> jax.ShapeDtypeStruct:
    """A real argument of this shape, for `stage`."""
    return jax.ShapeDtypeStruct(shape, real())


def on_its_own(jaxpr: Jaxpr, equation: JaxprEqn) -> Jaxpr:
    """One of a jaxpr's operations, as a jaxpr."""
    inputs = [Var(atom.aval) for atom in equation.invars]
    equations = [equation.replace(invars=[*inputs])]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=equation.outvars)


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def shape_of(atom: Var | Literal) -> jax.ShapeDtypeStruct:
    assert isinstance(atom.aval, jax.core.ShapedArray)
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def _contents(value: object, with_derivatives: bool) -> Iterator[Hashable]:
    """All that a jaxpr, or a parameter of one of its operations, means."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from _contents(list(getattr(value, "consts", ())), with_derivatives)
        yield from _jaxpr_contents(
            value.jaxpr if isinstance(value, ClosedJaxpr) else value, with_derivatives
        )
    elif isinstance(value, tuple | list):
        yield tuple(tuple(_contents(item, with_derivatives)) for item in value)
    elif hasattr(value, "__array__"):
        yield _array_contents(value)
    else:
        yield _hashable(value)


def _jaxpr_contents(jaxpr: Jaxpr, with_derivatives: bool) -> Iterator[Hashable]:
    numbers: dict[Var, int] = {}

    def name(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return _array_contents(atom.val)
        return numbers.setdefault(atom, len(numbers)), atom.aval

    yield tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    for equation in jaxpr.eqns:
        yield equation.primitive, *map(name, (*equation.invars, *equation.outvars))
        has_rule = equation.primitive.name.startswith("custom_")
        for key, parameter in equation.params.items():
            if not (has_rule and _is_rule(parameter)):
                yield key, *_contents(parameter, with_derivatives)
        if has_rule and with_derivatives:
            yield from _derivative_contents(jaxpr, equation)
    yield tuple(map(name, jaxpr.outvars))


def _is_rule(parameter: object) -> bool:
    """A custom derivative is held as a new Python object on every trace."""
    return callable(parameter) or hasattr(parameter, "call_wrapped")


def _derivative_contents(jaxpr: Jaxpr, equation: JaxprEqn) -> Iterator[Hashable]:
    """What a custom derivative computes, which its function's own operations do not show."""
    alone = on_its_own(jaxpr, equation)
    closed_over = equation.params.get("num_consts", 0)

    def derivative(*values: jax.Array) -> PyTree:
        function = functools.partial(jax.core.eval_jaxpr, alone, (), *values[:closed_over])
        outputs, pull_back = jax.vjp(function, *values[closed_over:])
        return pull_back(outputs)

    shapes = map(shape_of, alone.invars)
    # A rule that cannot be traced matters only to a derivative, which will then raise the error.
    with contextlib.suppress(Exception):
        yield from _contents(jax.make_jaxpr(derivative)(*shapes), with_derivatives=False)


def _array_contents(array: object) -> Hashable:
    try:
        host = np.asarray(array)
    except TypeError:
        return object()  # A tracer or a random key: equal to nothing, so compiled anew.
    return host.shape, host.dtype, host.tobytes()


def _hashable(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return object()
    return value
