"""A small neural network, and its training by stochastic descent."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from ...backend.loops import fold
from ...support.arrays import pick, real
from ...support.maths import by_row, clip, inner, matmul, safe_divide, safe_sqrt
from ...support.types import Index
from .standardization import LEAST_ROUNDINGS

# Added to each variance of the scaled inputs, so that a direction which holds little but rounding
# is not magnified.
_LEAST_VARIANCE = 1e-4
# The learning rate rises over this share of the steps, which spares a warm start.
_WARM_UP = 0.02

# Each has a last column of biases.
Layers = tuple[Float[Array, "..."], ...]


class Perceptron(eqx.Module):
    """A linear function of whitened inputs, plus layers that fit what it leaves."""

    centre: Float[Array, "... inputs"]
    whitening: Float[Array, "... inputs inputs"]
    linear: Float[Array, "... outputs inputs_and_one"]
    layers: Layers
    scale: Float[Array, "... outputs"]  # of what the layers give

    def __call__(self, inputs: Float[Array, "inputs *paths"]) -> Float[Array, "outputs *paths"]:
        def with_whitening(layer: Array) -> Array:
            return jnp.append(matmul(layer[:, :-1], self.whitening), layer[:, -1:], 1)

        centred = (inputs - by_row(self.centre, inputs)).reshape(len(inputs), -1)
        first, *others = self.layers
        curved = self.scale[:, None] * _through((with_whitening(first), *others), centred)
        values = _affine(with_whitening(self.linear), centred) + curved
        return values.reshape(-1, *inputs.shape[1:])


def first_layers(sizes: list[int]) -> Layers:
    """The same for every fit, and with an output of 0."""
    random = np.random.RandomState(0)
    weights = [random.randn(b, a) / a**0.5 for a, b in itertools.pairwise(sizes)]
    weights[-1] *= 0
    return tuple(jnp.asarray(np.pad(w, ((0, 0), (0, 1))), real()) for w in weights)


def trained(
    layers: Layers,
    inputs: Float[Array, "inputs paths"],
    targets: Float[Array, "outputs paths"],
    weights: Float[Array, " paths"],
    steps: Index,
    most_steps: int,
    batch_size: int,
    learning_rate: Array,
) -> Perceptron:
    """Minimise the weighted squared error, from `layers` on. The paths are whole batches."""
    shares = safe_divide(weights, weights.sum())
    centre, whitening = _whitening(inputs, shares)
    white = matmul(whitening, inputs - centre[:, None])
    # Whitened inputs are orthonormal, so their least squares are a projection.
    mean = inner(targets, shares)
    linear = jnp.append(inner((targets - mean[:, None]) * shares, white), mean[:, None], 1)
    left = targets - _affine(linear, white)
    scale = safe_sqrt(inner(left**2, shares))
    rows = white, safe_divide(left, scale[:, None]), shares[None] * len(shares)
    batches = jax.tree.map(lambda x: x.reshape(len(x), -1, batch_size).swapaxes(0, 1), rows)
    layers = _descend(layers, batches, steps, most_steps, learning_rate)
    return Perceptron(centre, whitening, linear, layers, scale)


def _descend(
    layers: Layers,
    batches: tuple[Array, Array, Array],
    steps: Index,
    most_steps: int,
    learning_rate: Array,
) -> Layers:
    def loss(layers: Layers, inputs: Array, targets: Array, weights: Array) -> Array:
        return jnp.mean(weights * (_through(layers, inputs) - targets) ** 2)

    def rate(step: Array) -> Array:
        done = ((step + 1) / steps).astype(learning_rate.dtype)
        return learning_rate * jnp.minimum(done / _WARM_UP, (1 + jnp.cos(jnp.pi * done)) / 2)

    # In as many steps, Muon fits these small layers better than Adam does.
    optimizer = optax.contrib.muon(rate)

    def step(carry: tuple[Layers, optax.OptState], number: Index) -> tuple[Layers, optax.OptState]:
        layers, state = carry
        slopes = jax.grad(loss)(layers, *pick(batches, number % len(batches[0])))
        changes, state = optimizer.update(slopes, state, layers)
        return optax.apply_updates(layers, changes), state

    return fold(step, (layers, optimizer.init(layers)), steps, most_steps)[0]


def _whitening(inputs: Array, shares: Array) -> tuple[Array, Array]:
    """The symmetric one, which changes little between dates and so suits a warm start."""
    # From one point as the origin, an input that is constant has a variance of exactly 0.
    centre = inputs[:, 0] + inner(inputs - inputs[:, :1], shares)
    centred = inputs - centre[:, None]
    deviation = safe_sqrt(inner(centred**2, shares))
    varies = deviation > LEAST_ROUNDINGS * jnp.finfo(inputs.dtype).eps * abs(centre)
    scale = safe_divide(1.0, deviation * varies)
    scaled = centred * scale[:, None]
    variances, axes = jnp.linalg.eigh(jnp.nan_to_num(inner(scaled * shares, scaled)))
    return centre, inner(axes * lax.rsqrt(abs(variances) + _LEAST_VARIANCE), axes) * scale


def _through(layers: Layers, values: Array) -> Array:
    for layer in layers[:-1]:
        values = _smooth_ramp(_affine(layer, values))
    return _affine(layers[-1], values)


def _affine(layer: Array, values: Array) -> Array:
    return matmul(layer[:, :-1], values) + layer[:, -1:]


def _smooth_ramp(values: Array) -> Array:
    """ReLU with a parabola for its corner. Unlike SiLU it needs no exponential."""
    slope = clip((values + 1) / 2, 0, 1)
    return slope * (values + 1 - slope)
