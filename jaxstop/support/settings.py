"""JAX's strict promotion settings check a user's code. They are not to break ours."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_usual_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For public functions, and for rules of differentiation, which JAX runs after they return."""

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return wrapper
