"""To `jit`, `vmap` and `grad`, a whole program is one operation.

Each of them answers it with another program, so outside `jit` every piece is compiled once, on its
own and with our options. Inside `jit`, one that is exported from a CPU is traced again for a GPU.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from ..support.arrays import is_traced
from .device import chosen_platform, has_chosen_device, is_under_jit, tuned_for
from .executables import make_room, ready_to_run
from .programs import Batched, Places, Program, Pullback, Tangent

# Its parameters are the `program`; the places of the outputs that are `kept`, and their `shapes`;
# the `platform` that it is meant for; and its `jaxpr` for that platform, if it has been traced.
_operation = Primitive("jaxstop")
_operation.multiple_results = True

Shapes: TypeAlias = tuple[jax.core.ShapedArray, ...]
# An array, or what JAX puts in its place: a literal, a symbolic zero or an unknown.
Operand: TypeAlias = PyTree


def prepared(program: Program, arrays: Sequence[Operand], platform: str) -> Callable[[], PyTree]:
    """Trace and compile a program as far as can be, and give what is then left to do."""
    stands_alone = not is_under_jit() and not has_chosen_device(arrays)
    with tuned_for(platform, stands_alone):
        traced = program.traced(arrays)
        if stands_alone and not is_traced(arrays):
            return ready_to_run(traced, arrays)
        if traced.jaxpr.effects or not (is_under_jit() or is_traced(arrays)):
            make_room()
            result = program(*arrays)
            return lambda: result
    shapes = tuple(traced.jaxpr.out_avals)
    outputs = _operation.bind(
        *arrays,
        program=program,
        kept=tuple(range(len(shapes))),
        shapes=shapes,
        platform=platform,
        jaxpr=traced.jaxpr,
    )
    return lambda: jax.tree.unflatten(traced.out_tree, outputs)


def _run(*arrays: Operand, program: Program, kept: Places, **_: object) -> list[Array]:
    outputs = jax.tree.leaves(prepared(program, arrays, chosen_platform(arrays))())
    return [outputs[place] for place in kept]


def _forward(
    primals: Sequence[Operand], tangents: Sequence[Operand], **parameters: PyTree
) -> tuple[Sequence[Operand], list[Operand]]:
    """Reverse mode keeps nothing but the inputs, and never traces this `Tangent`."""
    outputs = _operation.bind(*primals, **parameters)
    moved = tuple(n for n, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    kept, shapes = parameters["kept"], [shape.to_tangent_aval() for shape in parameters["shapes"]]
    reals = [n for n, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.inexact)]
    changes: dict[int, Array] = {}
    if moved and reals:
        found = _operation.bind(
            *primals,
            *(tangents[n] for n in moved),
            program=Tangent(parameters["program"], moved, tuple(kept[n] for n in reals)),
            kept=tuple(range(len(reals))),
            shapes=tuple(shapes[n] for n in reals),
            platform=parameters["platform"],
            jaxpr=None,
        )
        changes = dict(zip(reals, found, strict=True))
    return outputs, [changes.get(n, ad.Zero(shape)) for n, shape in enumerate(shapes)]


def _backward(
    weights: Sequence[Operand],
    *inputs: Operand,
    program: Program,
    kept: Places,
    platform: str,
    **_: object,
) -> list[Array | None]:
    """The transpose of a program that is linear in its unknown inputs."""
    unknown = [n for n, x in enumerate(inputs) if ad.is_undefined_primal(x)]
    weighted = {n: x for n, x in zip(kept, weights, strict=True) if not isinstance(x, ad.Zero)}
    if not weighted:
        return [None] * len(inputs)
    if isinstance(program, Tangent):
        count = len(inputs) - len(program.inputs)
        moved = tuple(program.inputs[n - count] for n in unknown)
        wanted = tuple(program.outputs_wanted[n] for n in weighted)
        pullback, point = Pullback(program.program, moved, wanted), list(inputs[:count])
    else:
        pullback = Pullback(program, tuple(unknown), tuple(weighted))
        point = [ad.zeros_like_aval(x.aval) if n in unknown else x for n, x in enumerate(inputs)]
    gradients = prepared(pullback, [*point, *weighted.values()], platform)()
    by_place = dict(zip(unknown, gradients, strict=True))
    return [by_place.get(n) for n in range(len(inputs))]


def _batch(
    arrays: Sequence[Operand],
    axes: Sequence[int | None],
    *,
    program: Program,
    kept: Places,
    shapes: Shapes,
    platform: str,
    **_: object,
) -> tuple[list[Array], list[int | None]]:
    places = tuple(n for n, axis in enumerate(axes) if axis is not None)
    arrays = [jnp.moveaxis(x, axis, 0) if axis else x for x, axis in zip(arrays, axes, strict=True)]
    if not len(arrays[places[0]]):
        return [jnp.zeros((0, *x.shape), x.dtype) for x in shapes], [0] * len(shapes)
    pairs = prepared(Batched(program, places), arrays, platform)()
    pairs = [pairs[place] for place in kept]
    return jax.tree.leaves(pairs), [0 if shared is None else None for shared, _ in pairs]


def _prune(is_used: list[bool], *others: PyTree) -> tuple[list[bool], JaxprEqn | None]:
    """Forget the outputs that nothing reads, so that their work is never lowered."""
    equation: JaxprEqn = others[-1]  # What comes before it depends on the version of JAX.

    def used(items: Sequence[PyTree]) -> list[PyTree]:
        return [item for item, flag in zip(items, is_used, strict=True) if flag]

    if not any(is_used):
        return [False] * len(equation.invars), None
    fewer = {name: tuple(used(equation.params[name])) for name in ("kept", "shapes")}
    pruned = equation.replace(outvars=used(equation.outvars), params=equation.params | fewer)
    return [True] * len(equation.invars), pruned


def _lowering(is_for_cpu: bool) -> mlir.LoweringRule:
    def expand(
        *arrays: Operand,
        program: Program,
        kept: Places,
        platform: str,
        jaxpr: ClosedJaxpr | None,
        **_: object,
    ) -> list[Array]:
        make_room()
        is_exported = platform == "cpu" and not is_for_cpu
        if jaxpr is None or is_exported:
            with tuned_for("gpu" if is_exported else platform, stands_alone=False):
                jaxpr = program.traced(arrays).jaxpr
        is_used = [place in kept for place in range(len(jaxpr.out_avals))]
        needed, _inputs = partial_eval.dce_jaxpr(jaxpr.jaxpr, is_used, instantiate=True)
        return jax.core.eval_jaxpr(needed, jaxpr.consts, *arrays)

    return mlir.lower_fun(expand, multiple_results=True)


_operation.def_impl(_run)
_operation.def_abstract_eval(lambda *_, shapes, **__: shapes)
ad.primitive_jvps[_operation] = _forward
ad.primitive_transposes[_operation] = _backward
batching.primitive_batchers[_operation] = _batch
partial_eval.dce_rules[_operation] = _prune
mlir.register_lowering(_operation, _lowering(is_for_cpu=True), platform="cpu")
mlir.register_lowering(_operation, _lowering(is_for_cpu=False))
