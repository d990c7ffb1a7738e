"""A program is a function of arrays that is compiled as a whole. Its derivatives and its batched
form are programs too. Equal programs share their trace, and so their compiled code."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from ..support.arrays import select
from ..support.settings import with_usual_promotion
from ..support.types import EitherArray
from .device import on_cpu
from .executables import make_room
from .loops import redone
from .staging import equations_in

# Places in the flat list of a program's inputs or outputs.
Places = tuple[int, ...]

# A batch is computed in groups. These are the most members of one, and the most bytes that they
# may take in their largest array. A CPU wants a group in cache, and an accelerator to be filled.
_GROUP_ON_CPU, _GROUP_ON_ACCELERATOR = (128, 2**25), (2**14, 2**29)


class Program(abc.ABC):
    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def compute(self, *arrays: Array) -> PyTree: ...

    @with_usual_promotion
    def __call__(self, *arrays: EitherArray) -> PyTree:
        return _jitted(self.name)(self, *arrays)

    def outputs(self, *arrays: EitherArray) -> list[Array]:
        return jax.tree.leaves(self(*arrays))

    @with_usual_promotion
    def traced(self, arrays: Sequence[EitherArray]) -> jax.stages.Traced:
        return _jitted(self.name).trace(self, *map(_without_tracer, arrays))


@functools.cache
def _jitted(name: str) -> jax.stages.Wrapped:
    def run(program: Program, *arrays: Array) -> PyTree:
        make_room()
        return program.compute(*arrays)

    run.__name__ = name
    return jax.jit(run, static_argnums=0)


def _without_tracer(array: EitherArray) -> EitherArray | jax.ShapeDtypeStruct:
    if not isinstance(array, jax.core.Tracer):
        return array
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)


@dataclasses.dataclass(frozen=True)
class Call(Program):
    """A function, with all of its arguments fixed but the arrays in them."""

    function: Callable[..., PyTree]
    structure: jax.tree_util.PyTreeDef
    leaves: tuple[Hashable, ...]  # None for an array

    @staticmethod
    def of(function: Callable[..., PyTree], arguments: PyTree) -> tuple["Call", list[EitherArray]]:
        """`arguments` is a pair of those by place and those by name. Also gives their arrays."""
        leaves, structure = jax.tree.flatten(arguments)
        fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return Call(function, structure, fixed), list(filter(eqx.is_array, leaves))

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def meshes(self) -> list[Mesh]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Mesh)]

    def compute(self, *arrays: Array) -> PyTree:
        def run(arrays: Sequence[Array]) -> PyTree:
            places = [place for place, leaf in enumerate(self.leaves) if leaf is None]
            leaves = _replaced(self.leaves, places, arrays)
            arguments, options = jax.tree.unflatten(self.structure, leaves)
            return self.function(*arguments, **options)

        # Under `jax.set_mesh`, explicit axes would ask for the sharding of every stored array.
        if jax.sharding.get_abstract_mesh().explicit_axes and self.meshes:
            return jax.sharding.auto_axes(run, out_sharding=PartitionSpec())(arrays)
        return run(arrays)


@dataclasses.dataclass(frozen=True)
class Derivative(Program):
    """Of some of a program's outputs in some of its inputs.

    It takes all the program's inputs, and then the vector that the Jacobian multiplies.
    """

    program: Program
    inputs: Places
    outputs_wanted: Places

    def _at(self, primals: Sequence[Array]) -> tuple[Callable[..., list[Array]], list[Array]]:
        """The function to differentiate, and its arguments."""

        def function(*moved: Array) -> list[Array]:
            outputs = self.program.outputs(*_replaced(primals, self.inputs, moved))
            return [outputs[place] for place in self.outputs_wanted]

        return function, [primals[place] for place in self.inputs]


class Tangent(Derivative):
    """Forward mode: from the changes of the inputs to those of the outputs."""

    @property
    def name(self) -> str:
        return f"{self.program.name}_tangent"

    def compute(self, *arrays: Array) -> list[Array]:
        count = len(self.inputs)
        return jax.jvp(*self._at(arrays[:-count]), list(arrays[-count:]))[1]


class Pullback(Derivative):
    """Reverse mode: from weights on the outputs to the gradient in the inputs."""

    @property
    def name(self) -> str:
        return f"{self.program.name}_pullback"

    def compute(self, *arrays: Array) -> tuple[Array, ...]:
        count = len(self.outputs_wanted)
        function, arguments = self._at(arrays[:-count])
        return jax.vjp(function, *arguments)[1](list(arrays[-count:]))


@dataclasses.dataclass(frozen=True)
class Batched(Program):
    """A program over the first axis of some inputs, in groups so that its memory is bounded.

    For each output it gives a pair, of which one side is None: the one value that serves the whole
    batch if it depends on no batched input, and otherwise the value for each member.
    """

    program: Program
    inputs: Places

    @property
    def name(self) -> str:
        return f"{self.program.name}_batched"

    def compute(self, *arrays: Array) -> list[tuple[Array | None, Array | None]]:
        def on_member(member: list[Array]) -> list[Array]:
            return self.program.outputs(*_replaced(arrays, self.inputs, member))

        batch = [arrays[place] for place in self.inputs]
        first, count = select(batch, 0), len(batch[0])
        largest = _largest_group(self.program.traced(_replaced(arrays, self.inputs, first)))
        groups = math.ceil(count / largest)
        size = math.ceil(count / groups)
        varies = _which_vary(on_member, select(batch, slice(size)))
        if groups == 1:
            axes = [0 if flag else None for flag in varies]
            shared = own = jax.vmap(on_member, out_axes=axes)(batch)
        else:
            # The compiler drops the work for the outputs that each of these is not asked for.
            shared, own = on_member(first), _in_groups(on_member, batch, groups, size)
        rows = zip(varies, shared, own, strict=True)
        return [(None, each) if flag else (one, None) for flag, one, each in rows]


def _largest_group(traced: jax.stages.Traced) -> int:
    members, room = _GROUP_ON_CPU if on_cpu() else _GROUP_ON_ACCELERATOR
    arrays = (x.aval for equation in equations_in(traced.jaxpr.jaxpr) for x in equation.outvars)
    sizes = [x.size * x.dtype.itemsize for x in arrays if isinstance(x, jax.core.ShapedArray)]
    return max(1, min(members, room // max([1, *sizes])))


def _which_vary(function: Callable[[list[Array]], list[Array]], batch: list[Array]) -> list[bool]:
    """Which of the function's results `vmap` finds to depend on its argument."""
    found: list[bool] = []
    report = jax.custom_batching.custom_vmap(lambda results, member: None)

    @report.def_vmap
    def record(size: int, are_batched: list[list[bool]], *_: object) -> tuple[None, None]:
        found.extend(are_batched[0])
        return None, None

    jax.eval_shape(jax.vmap(lambda member: report(function(member), member)), batch)
    return found


def _in_groups(
    function: Callable[[list[Array]], list[Array]], batch: list[Array], groups: int, size: int
) -> list[Array]:
    """The last group is filled with copies, so that one program serves all."""
    count = len(batch[0])
    # Reverse mode redoes each group, so its memory does not grow with the batch either.
    if size == 1:
        return lax.map(redone(function), batch)
    members = jnp.minimum(jnp.arange(groups * size), count - 1).reshape(groups, size)
    results = lax.map(redone(jax.vmap(function)), select(batch, members))
    return [x.reshape(groups * size, *x.shape[2:])[:count] for x in results]


def _replaced(items: Sequence[PyTree], places: Sequence[int], new: Sequence[PyTree]) -> list:
    by_place = dict(zip(places, new, strict=True))
    return [by_place.get(place, item) for place, item in enumerate(items)]
