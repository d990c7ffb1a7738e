"""What a program is being traced for: the kind of device, and how XLA will be asked to compile."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from ..support.arrays import is_traced, to_device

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


@contextlib.contextmanager
def tuned_for(platform: str, stands_alone: bool) -> Iterator[None]:
    with _target(_Target(platform, stands_alone)), full_precision():
        yield


def full_precision() -> contextlib.AbstractContextManager[None]:
    """An accelerator would round the products in Optax's code, or a user's, to 10 bits or fewer."""
    return jax.default_matmul_precision("highest")


def is_under_jit() -> bool:
    """Whether operations are being recorded into a program, and not run."""
    return is_traced(jax.device_put(_any_array()))


@functools.cache
def _any_array() -> jax.Array:
    """It is kept, since a new one would be a transfer from the host."""
    return to_device(np.False_)


def in_program() -> bool:
    """Whether one of our programs is being traced."""
    return _target.value is not None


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


def chosen_platform(arguments: PyTree) -> str:
    device = _chosen_device(arguments)
    return _default_platform() if device is None else device.platform


def has_chosen_device(arguments: PyTree) -> bool:
    return _chosen_device(arguments) is not None


def is_spread(arguments: PyTree) -> bool:
    """Whether a mesh is current, is among the arguments, or holds one of them."""
    leaves = jax.tree.leaves(arguments)
    meshes = [jax.typeof(x).sharding.mesh for x in leaves if isinstance(x, jax.Array)]
    is_given = any(isinstance(leaf, Mesh) for leaf in leaves)
    return is_given or not all(x.empty for x in (jax.sharding.get_abstract_mesh(), *meshes))


def _chosen_device(arguments: PyTree) -> jax.Device | None:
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
