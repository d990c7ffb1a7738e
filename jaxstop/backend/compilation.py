"""How the verbs' programs are compiled, and compiled side by side."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from ..support.arrays import is_traced, to_device
from ..support.settings import Arguments, Result, with_usual_promotion
from ..support.staging import Staged, stage
from ..support.user_code import has_user_code
from .device import chosen_device, compiler_options, tuned_for

# More memory maps than any one verb's programs take.
_SPARE_MAPS = 10_000

# By jaxpr, so an entry lasts as long as JAX keeps the trace.
_executables: weakref.WeakKeyDictionary[object, Future[jax.stages.Compiled]]
_executables = weakref.WeakKeyDictionary()


@dataclasses.dataclass
class _Attempt:
    """One run of a verb. It becomes a rehearsal when it meets a program that is not ready."""

    is_rehearsal: bool = False


_attempt = contextvars.ContextVar[_Attempt | None]("attempt", default=None)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`filter_jit` that is tuned for its arguments' device, and never runs a user's stale code.

    The common kinds of user code arrive staged. With any other, the whole program is traced again
    on each call, and compiled again only if what it computes has changed.
    """

    def call(
        arrays: PyTree, static: tuple[jax.tree_util.PyTreeDef, tuple[Hashable, ...]]
    ) -> Result:
        _make_room()
        structure, others = static

        def run(arrays: PyTree) -> Result:
            arguments, options = jax.tree.unflatten(structure, eqx.combine(arrays, others))
            return function(*arguments, **options)

        # Under `jax.set_mesh`, explicit axes would ask for the sharding of every stored array.
        if jax.sharding.get_abstract_mesh().explicit_axes and _meshes(others):
            return jax.sharding.auto_axes(run, out_sharding=PartitionSpec())(arrays)
        return run(arrays)

    call.__name__ = function.__name__
    jitted = jax.jit(call, static_argnums=1)

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((arguments, options))
        device = chosen_device(leaves)
        stands_alone = device is None and not _is_transformed(leaves)
        with tuned_for(device, stands_alone):
            if has_user_code((arguments, options)):
                program = stage(lambda: function(*arguments, **options))
                return _run_staged(program, _meshes(leaves))
            arrays, others = eqx.partition(tuple(leaves), eqx.is_array)
            if stands_alone:
                with _no_collecting():
                    traced = jitted.trace(arrays, (structure, others))
                    if not jax.tree.leaves(traced.out_info):
                        return traced.out_info  # Its whole result is static.
                    executable = _executable(traced)
                return _run(executable, traced.out_info, arrays)
            if is_traced(leaves):
                # A `vmap` of a new size compiles again, but does not trace again.
                _make_room()
            return jitted(arrays, (structure, others))

    return with_usual_promotion(wrapper)


@compiled
def _run_staged(program: Staged, meshes: list[Mesh]) -> PyTree:
    """`meshes` only tell `compiled` where the program runs."""
    return program()


def compiling_ahead(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a verb's programs compile side by side, and while the later ones are being traced.

    From the first program that is not ready, each returns zeros at once and compiles in a thread.
    The verb then runs again, in earnest.
    """

    @functools.wraps(verb)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if is_traced((arguments, options)):
            return verb(*arguments, **options)
        attempt = _Attempt()
        token = _attempt.set(attempt)
        try:
            result = verb(*arguments, **options)
        finally:
            _attempt.reset(token)
        return verb(*arguments, **options) if attempt.is_rehearsal else result

    return wrapper


def _meshes(leaves: Iterable[object]) -> list[Mesh]:
    return [leaf for leaf in leaves if isinstance(leaf, Mesh)]


def _is_transformed(leaves: list[object]) -> bool:
    """Whether the call is under `jit`, `vmap` or `grad`, and so part of a caller's program."""
    is_under_jit = is_traced(jax.device_put(np.False_))
    return is_under_jit or is_traced(leaves) or getattr(jax.config, "jax_disable_jit", False)


def _executable(traced: jax.stages.Traced) -> Future[jax.stages.Compiled]:
    executable = _executables.get(traced.jaxpr)
    if executable is None or (executable.done() and executable.exception()):
        thread = ThreadPoolExecutor(1)
        executable = _executables[traced.jaxpr] = thread.submit(
            traced.lower().compile, compiler_options()
        )
        thread.shutdown(wait=False)
    return executable


def _run(executable: Future[jax.stages.Compiled], shapes: PyTree, arrays: PyTree) -> PyTree:
    attempt = _attempt.get()
    if attempt is not None and (attempt.is_rehearsal or not executable.done()):
        attempt.is_rehearsal = True
        return jax.tree.map(lambda x: to_device(np.zeros(x.shape, x.dtype)), shapes)
    return executable.result()(arrays)


@contextlib.contextmanager
def _no_collecting() -> Iterator[None]:
    """A trace makes many objects and frees none, so looking for garbage only slows it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _make_room() -> None:
    """Drop compiled code before it uses up the process's memory maps, which would abort it.

    On a CPU each kernel takes three.
    """
    with contextlib.suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > max(limit - _SPARE_MAPS, limit / 2):
            jax.clear_caches()
            _executables.clear()
            gc.collect()
