"""The decorators that make a function a compiled program."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from ..support.arrays import is_traced
from ..support.progress import counted
from ..support.settings import Arguments, Result, with_usual_promotion
from .device import (
    chosen_platform,
    cores,
    has_chosen_device,
    in_program,
    is_spread,
    is_under_jit,
    tuned_for,
)
from .executables import make_room, started
from .operation import prepared
from .programs import Call
from .staging import Staged, stage
from .user_code import has_user_code


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`filter_jit` that is tuned for its arguments' device, and never runs a user's stale code.

    The common kinds of user code arrive staged. With any other, the whole program is traced again
    on each call, and compiled again only if what it computes has changed.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return _prepared(function, arguments, options)()

    return wrapper


def side_by_side(
    calls: Sequence[tuple[Callable[..., Result], tuple]],
    threads: int | None = None,
    bar: str | None = None,
) -> list[Result]:
    """Compile each function, and call it with its arguments on a core of its own.

    XLA gains little by sharing a short kernel among cores. Only the runs go to other threads, since
    JAX's settings would not follow a trace there. `bar` labels a progress bar.
    """
    if len(calls) == 1 and bar is None:
        return [_prepared(*calls[0], {})()]
    is_double = jnp.result_type(float) == np.float64

    def finish(run: Callable[[], Result]) -> Result:
        with jax.enable_x64(is_double):  # A program refuses arguments of the other precision.
            return jax.block_until_ready(run())

    with ThreadPoolExecutor(threads or cores()) as pool:
        runs = [started(pool, functools.partial(finish, _prepared(*call, {}))) for call in calls]
        return [run.result() for run in counted(bar, runs)]


def is_transformed(arguments: PyTree) -> bool:
    """Whether the call is under `jit`, `vmap` or `grad`, and so part of a caller's program."""
    return is_under_jit() or is_traced(arguments)


@with_usual_promotion
def _prepared(
    function: Callable[..., Result], arguments: tuple, options: dict
) -> Callable[[], Result]:
    """Trace and compile, and give what is then left to do."""
    call, arrays = Call.of(function, (arguments, options))
    is_foreign = has_user_code((arguments, options))
    if in_program() and is_transformed(arrays):
        return _done(function(*arguments, **options) if is_foreign else call(*arrays))
    placed = [*call.meshes, *arrays]
    platform = chosen_platform(placed)
    if is_foreign:
        with tuned_for(platform, not is_under_jit() and not has_chosen_device(placed)):
            staged = stage(lambda: function(*arguments, **options))
        return _prepared(_run_staged, (staged, call.meshes), {})
    if is_spread(placed) or getattr(jax.config, "jax_disable_jit", False):
        # JAX must see inside the program to share it among the devices, or to step through it.
        make_room()
        with tuned_for(platform, stands_alone=False):
            return _done(call(*arrays))
    return prepared(call, arrays, platform)


def _done(result: Result) -> Callable[[], Result]:
    return lambda: result


def _run_staged(program: Staged, meshes: list[Mesh]) -> PyTree:
    """`meshes` only tell `_prepared` where the program runs."""
    return program()
