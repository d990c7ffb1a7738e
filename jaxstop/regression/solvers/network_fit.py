"""A network beside least squares, each weighted by how well it does on paths held out."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...support.arrays import select
from ...support.maths import inner, safe_divide
from ...support.types import Index
from ..bases.basis import Basis
from .basis_matrix import Targets
from .linear import NormalEquations
from .linear_fit import LinearFit, in_own_region, region_masks
from .perceptron import Layers, Perceptron, first_layers, trained
from .regressor import LaterFit, Points, Regressor, Sample

# One batch in this many is held out.
_HELD_OUT = 8
# The first fit has no later one to start from, and takes at least this many steps.
_FIRST_STEPS = 1000


class NetworkFit(eqx.Module):
    linear: LinearFit
    perceptron: Perceptron
    trust: Float[Array, "... regions modes"]  # the network's share

    @property
    def degenerate(self) -> Bool[Array, "..."]:
        return self.linear.degenerate

    def __call__(self, basis: Basis, points: Points) -> Float[Array, "modes *paths"]:
        linear = self.linear(basis, _read_by(basis, points))
        learnt = self.perceptron(points.inputs)
        trust = self.trust.reshape(*self.trust.shape, *[1] * (linear.ndim - 1))
        return linear + in_own_region(trust, points, self.linear.in_the_money) * (learnt - linear)

    def has_seen(self, basis: Basis, points: Points) -> Bool[Array, "*paths"]:
        return self.linear.has_seen(basis, _read_by(basis, points))


@dataclasses.dataclass(frozen=True)
class Training(Regressor):
    least_squares: NormalEquations
    hidden: tuple[int, ...]
    steps: int
    batch_size: int
    learning_rate: Array

    starts_warm = True

    def fit(
        self, prepared: None, sample: Sample, targets: Targets, later: LaterFit | None = None
    ) -> NetworkFit:
        basis = self.least_squares.basis
        leading = Sample(_read_by(basis, sample.points, axis=1), sample.chunks)
        linear = self.least_squares.fit(None, leading, targets)
        fitted = leading.map(lambda points, _: linear(basis, points))
        points, usable, targets, fitted = sample.whole(targets, fitted)
        data = points.inputs, targets, usable.astype(targets.dtype)

        batch_size = max(min(self.batch_size, len(usable) // _HELD_OUT), 1)
        batches = len(usable) // batch_size
        split = (batches - batches // _HELD_OUT) * batch_size
        layers, steps = self._start(len(points.inputs), len(targets), later)
        seen = select(data, (..., slice(split)))
        perceptron = trained(layers, *seen, steps, self._cold_steps, batch_size, self.learning_rate)

        held_out = select((points, usable, targets, fitted), (..., slice(split, None)))
        points, usable, targets, fitted = held_out
        regions = region_masks(points, usable, linear.in_the_money)
        # The share is the slope of what least squares leaves on what the network adds to it.
        adds, left = perceptron(points.inputs) - fitted, targets - fitted
        trust = safe_divide(inner(regions, adds * left), inner(regions, adds**2))
        return NetworkFit(linear, perceptron, jnp.clip(trust, 0, 1))

    @property
    def _cold_steps(self) -> int:
        return max(self.steps, _FIRST_STEPS)

    def _start(self, inputs: int, modes: int, later: LaterFit | None) -> tuple[Layers, Index]:
        """The layers to start from, and the steps to take."""
        cold = first_layers([inputs, *self.hidden, modes]), self._cold_steps
        if later is None:
            return cold
        assert isinstance(later.fit, NetworkFit)
        warm = later.fit.perceptron.layers, self.steps
        return jax.tree.map(functools.partial(jnp.where, later.exists), warm, cold)


def _read_by(basis: Basis, points: Points, axis: int = 0) -> Points:
    """Without the features that only the network reads."""
    count = basis.reads(points.features.shape[axis])
    return dataclasses.replace(
        points, features=jax.lax.slice_in_dim(points.features, 0, count, axis=axis)
    )
