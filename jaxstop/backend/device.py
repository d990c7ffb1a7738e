"""What a program is being traced for: the kind of device, and how XLA will be asked to compile."""

import functools
import os
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

# Wide vectors, where the processor has them.
_CPU_OPTIONS: PyTree = {"xla_cpu_prefer_vector_width": 512}

# XLA's older code generator takes a third of the time for a small kernel, if its kernels are
# grouped into few modules. It also vectorises many sums in one loop. Newer JAX has dropped it.
_CLASSIC_OPTIONS: PyTree = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}


class _Target(NamedTuple):
    platform: str
    # Whether the program is compiled on its own. Inside a caller's, it can set no options.
    stands_alone: bool


# Part of the key of every trace, so no trace made for one target serves another.
_target = jax.make_user_context()


def tuned_for(device: jax.Device | None, stands_alone: bool) -> AbstractContextManager[None]:
    """Trace for this device, or with None for the default one."""
    return _target(
        _Target(_default_platform() if device is None else device.platform, stands_alone)
    )


def on_cpu() -> bool:
    return _current().platform == "cpu"


def in_own_program() -> bool:
    """Whether the program being traced is ours alone, so that all it computes is kept."""
    return _current().stands_alone


def has_classic_emitter() -> bool:
    return on_cpu() and in_own_program() and _knows_classic_options()


def cores() -> int:
    """How many the process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options() -> PyTree:
    if not on_cpu():
        return {}
    return _CPU_OPTIONS | _CLASSIC_OPTIONS if has_classic_emitter() else _CPU_OPTIONS


def chosen_device(arguments: PyTree) -> jax.Device | None:
    """A device of a mesh among the arguments, or the one that an array is committed to."""
    leaves = jax.tree.leaves(arguments)
    for leaf in leaves:
        if isinstance(leaf, Mesh):
            return leaf.devices.flat[0]
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices()))
    return None


def _current() -> _Target:
    return _target.value or _Target(_default_platform(), stands_alone=False)


def _default_platform() -> str:
    device = getattr(jax.config, "jax_default_device", None)
    return getattr(device, "platform", device) or jax.default_backend()


@functools.cache
def _knows_classic_options() -> bool:
    try:
        jax.jit(lambda: None).lower().compile(_CLASSIC_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True
