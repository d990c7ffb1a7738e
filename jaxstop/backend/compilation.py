"""How the verbs' programs are compiled, and compiled side by side."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import weakref
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from ..support.arrays import is_traced, to_device
from ..support.settings import Arguments, Result, with_usual_promotion
from .device import chosen_device, compiler_options, cores, in_own_program, tuned_for
from .staging import Staged, stage
from .user_code import has_user_code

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
    prepare = _preparing(function)

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return prepare(*arguments, **options)()

    return wrapper


def compiled_for_each(function: Callable[..., Result]) -> Callable[[Iterable[tuple]], list[Result]]:
    """`compiled`, for several tuples of arguments at once, each on a core of its own.

    XLA gains little by sharing a short kernel among cores. Only the runs go to other threads, since
    JAX's settings would not follow a trace there.
    """
    prepare = _preparing(function)

    def wrapper(cases: Iterable[tuple]) -> list[Result]:
        is_double = jnp.result_type(float) == np.float64

        def finish(run: Callable[[], Result]) -> Result:
            with jax.enable_x64(is_double):  # A program refuses arguments of the other precision.
                return jax.block_until_ready(run())

        with ThreadPoolExecutor(cores()) as threads:
            runs = [_started(threads, functools.partial(finish, prepare(*case))) for case in cases]
            return [run.result() for run in runs]

    return wrapper


def _preparing(function: Callable[Arguments, Result]) -> Callable[Arguments, Callable[[], Result]]:
    """Gives a function that traces and compiles, and returns what is then left to do."""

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

    def prepare(*arguments: Arguments.args, **options: Arguments.kwargs) -> Callable[[], Result]:
        leaves, structure = jax.tree.flatten((arguments, options))
        if in_own_program() and is_transformed(leaves):
            return _done(function(*arguments, **options))  # It is part of another such program.
        device = chosen_device(leaves)
        stands_alone = device is None and not is_transformed(leaves)
        with tuned_for(device, stands_alone):
            if has_user_code((arguments, options)):
                program = stage(lambda: function(*arguments, **options))
                return _done(_run_staged(program, _meshes(leaves)))
            arrays, others = eqx.partition(tuple(leaves), eqx.is_array)
            if stands_alone:
                traced = jitted.trace(arrays, (structure, others))
                if not jax.tree.leaves(traced.out_info):
                    return _done(traced.out_info)  # Its whole result is static.
                return _run_of(_executable(traced), traced.out_info, arrays)
            if is_traced(leaves):
                # A `vmap` of a new size compiles again, but does not trace again.
                _make_room()
            return _done(jitted(arrays, (structure, others)))

    return with_usual_promotion(prepare)


def _done(result: Result) -> Callable[[], Result]:
    return lambda: result


@compiled
def _run_staged(program: Staged, meshes: list[Mesh]) -> PyTree:
    """`meshes` only tell `compiled` where the program runs."""
    return program()


def compiling_ahead(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a verb's programs compile side by side, and while the later ones are being traced.

    A first call is a dry run. From the first program that is not ready, each one starts to compile
    in a thread and returns zeros at once. The verb then runs again with the compiled programs. So
    the code between programs must not raise, warn or cache anything when their results are zero.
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


def is_transformed(arguments: PyTree) -> bool:
    """Whether the call is under `jit`, `vmap` or `grad`, and so part of a caller's program."""
    is_under_jit = is_traced(jax.device_put(np.False_))
    return is_under_jit or is_traced(arguments) or getattr(jax.config, "jax_disable_jit", False)


def _executable(traced: jax.stages.Traced) -> Future[jax.stages.Compiled]:
    executable = _executables.get(traced.jaxpr)
    if executable is None or (executable.done() and executable.exception()):
        thread = ThreadPoolExecutor(1)
        compile_it = functools.partial(traced.lower().compile, compiler_options())
        executable = _executables[traced.jaxpr] = _started(thread, compile_it)
        thread.shutdown(wait=False)
    return executable


def _started(threads: ThreadPoolExecutor, work: Callable[[], Result]) -> Future[Result]:
    """Once the main thread has ended, a pool takes no work, so it is done here and now."""
    try:
        return threads.submit(work)
    except RuntimeError:
        done = Future[Result]()
        done.set_result(work())
        return done


def _run_of(
    executable: Future[jax.stages.Compiled], shapes: PyTree, arrays: PyTree
) -> Callable[[], PyTree]:
    attempt = _attempt.get()
    if attempt is not None and (attempt.is_rehearsal or not executable.done()):
        attempt.is_rehearsal = True
        return _done(jax.tree.map(lambda x: to_device(np.zeros(x.shape, x.dtype)), shapes))
    return functools.partial(executable.result(), arrays)


def _make_room() -> None:
    """Drop compiled code before it uses up the process's memory maps, which would abort it.

    On a CPU each kernel takes three.
    """
    with contextlib.suppress(OSError):
        limit = _most_maps()
        if Path("/proc/self/maps").read_bytes().count(b"\n") > max(limit - _SPARE_MAPS, limit / 2):
            jax.clear_caches()
            _executables.clear()
            gc.collect()


def _most_maps() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())
