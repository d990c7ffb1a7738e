"""A user's wishes for the paths of a simulation, checked once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.chunks import Placement
from ..samplers.bits import Seeds, seeds_from
from ..samplers.sampler import Sampler, as_sampler
from ..support.checks import as_count, as_flag

# Only a key's words are read, so any generator with as many will do for a raw one.
_RAW_KEYS: dict[object, str] = {(2,): "threefry2x32", (4,): "rbg"}


class Options(NamedTuple):
    seeds: Seeds
    placement: Placement
    progress: bool
    # These are for the paths that a policy is valued on. None leaves each to its default.
    paths: int | None
    sampler: Sampler | None
    control: bool | None
    importance: bool | None

    @staticmethod
    def of(
        key: object,
        mesh: object = None,
        chunk_size: object = None,
        progress: object = False,
        paths: object = None,
        sampler: object = None,
        control: object = None,
        importance: object = None,
    ) -> "Options":
        return Options(
            seeds_from(_as_key(key)),
            Placement.of(mesh, chunk_size),
            as_flag("progress", progress),
            None if paths is None else as_count("paths", paths),
            None if sampler is None else as_sampler(sampler),
            None if control is None else as_flag("control", control),
            None if importance is None else as_flag("importance", importance),
        )


def _as_key(key: object) -> Array:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == jnp.uint32 and shape in _RAW_KEYS:
        return jax.random.wrap_key_data(jnp.asarray(key), impl=_RAW_KEYS[shape])
    is_key = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not is_key or shape != ():
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    assert isinstance(key, jax.Array)
    return key
