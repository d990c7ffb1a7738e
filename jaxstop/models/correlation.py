"""Correlated normals from independent ones, for any positive semidefinite correlation."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.fusion import unfused
from ..backend.rows import row_sum
from ..support.arrays import (
    EitherArray,
    Numbers,
    as_array,
    matmul,
    namespace,
    safe_divide,
    safe_sqrt,
)
from ..support.checks import Condition, Domain
from ..support.host import numpy_unless_traced
from ..support.settings import with_usual_promotion

# How far float32 may leave a valid correlation from being one.
_ROUNDING = 1e-6


class CorrelationRoot(eqx.Module):
    """Multiplies by the symmetric root of the correlation, which exists where Cholesky's fails.

    For one number the root is `own * identity + common * ones`, at a cost linear in the assets.
    """

    own: Float[Array, "..."]
    common: Float[Array, ""] | None

    def __call__(self, normals: Float[Array, "assets *paths"]) -> Float[Array, "assets *paths"]:
        if self.common is None:
            return matmul(self.own, normals)
        return self.own * normals + self.common * unfused(row_sum, normals)


@numpy_unless_traced
def correlation_root(correlation: EitherArray, assets: int) -> CorrelationRoot:
    if correlation.ndim:
        root = _differentiable_root if namespace(correlation) is jnp else _symmetric_root
        return CorrelationRoot(root((correlation + correlation.T) / 2), None)
    own = safe_sqrt(1 - correlation)
    return CorrelationRoot(own, (safe_sqrt(1 + (assets - 1) * correlation) - own) / assets)


def as_correlation(correlation: Numbers, assets: int) -> Array:
    correlation = as_array("correlation", correlation, 2)
    if correlation.shape not in ((), (assets, assets)):
        raise ValueError(
            f"correlation must be one number or a {assets} by {assets} matrix, to match spot; "
            f"got shape {correlation.shape}."
        )
    return correlation


def correlation_domain(correlation: Array, assets: int) -> Domain:
    if correlation.ndim:
        return (-1 - _ROUNDING, 1 + _ROUNDING)
    return (-1.0, 1.0) if assets <= 2 else (-1 / (assets - 1) - _ROUNDING / assets, 1.0)


def correlation_conditions(correlation: Array) -> Iterator[Condition]:
    if correlation.ndim:
        yield Condition(
            "correlation must be symmetric, with ones on its diagonal",
            lambda xp, c: (
                xp.all(abs(c - c.T) <= _ROUNDING) & xp.all(abs(xp.diag(c) - 1) <= _ROUNDING)
            ),
            (correlation,),
        )
        yield Condition(
            "correlation must be positive semidefinite: shrink it towards the identity",
            lambda xp, c: xp.linalg.eigvalsh(c)[0] >= -_ROUNDING * len(c),
            (correlation,),
        )


def _spectrum(matrix: EitherArray) -> tuple[Array, Array]:
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    noise = 4 * jnp.finfo(matrix.dtype).eps * values[-1]
    return xp.sqrt(xp.where(values > noise, values, 0)), vectors


def _symmetric_root(matrix: EitherArray) -> Array:
    roots, vectors = _spectrum(matrix)
    return matmul(vectors * roots, vectors.T)


_differentiable_root = jax.custom_jvp(_symmetric_root)


@_differentiable_root.defjvp
@with_usual_promotion
def _root_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of `eigh` divides by gaps between eigenvalues; the root's needs only sums.
    roots, vectors = _spectrum(primals[0])
    weights = safe_divide(jnp.ones(()), roots[:, None] + roots)
    rotated = matmul(matmul(vectors.T, tangents[0]), vectors) * weights
    return matmul(vectors * roots, vectors.T), matmul(matmul(vectors, rotated), vectors.T)
