"""The type aliases that annotations use."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np
from jaxtyping import Array, Bool, Float, Int


@runtime_checkable
class HasArray(Protocol):
    """A NumPy, JAX or pandas array."""

    def __array__(self) -> np.ndarray: ...


Numbers: TypeAlias = float | HasArray | Sequence[float | HasArray | Sequence[float]]
# A whole number, which may be written as a float such as 2e6.
Count: TypeAlias = int | float | np.integer

Scalar: TypeAlias = Float[Array, ""]
Index: TypeAlias = int | Int[Array, ""]
# A plain bool is known when compiling, so what it rules out costs nothing.
Flag: TypeAlias = bool | Bool[Array, ""]
# For arithmetic that runs in NumPy on concrete values and in JAX on traced ones.
EitherArray: TypeAlias = Array | np.ndarray

Tree = TypeVar("Tree")
Values = TypeVar("Values", Array, np.ndarray)

# Two times that differ by less than this share of the horizon are one time, rounded twice.
TIME_ROUNDING = 1e-6
# NumPy's own limit, for arguments that may have any shape.
ANY_RANK = 32
