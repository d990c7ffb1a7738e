"""Where both engines' searches for an implied volatility start, and what they count as found."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..models.model import Model

# A search goes this many doublings up from its start, and this many halvings down.
MOST_DOUBLINGS, MOST_HALVINGS = 20, 8
# Far from a usual volatility prices are flat, or cannot be found. So a search starts within these
# multiples of one: this share of the price, or for a price near 0 of the last number.
_STARTS, _USUAL_SHARE, _LEAST_SCALE = (1 / 8, 5.0), 0.2, 0.05
# Vega is read between volatilities this share to either side.
VEGA_BUMP = 0.02
# A price that moves by less than this share of itself with the volatility does not depend on it.
QUOTE_ROUNDING = 1e-4


def starts_for(model: Model) -> Float[Array, " 2"]:
    """The model's own volatility, brought near a usual one; and the lowest start."""
    price = abs(jnp.asarray(model.initial_state())[0])
    usual = _USUAL_SHARE * (1 if model.positive else jnp.maximum(price, _LEAST_SCALE))
    lowest, highest = usual * jnp.array(_STARTS)
    return jnp.stack([jnp.clip(getattr(model, "volatility"), lowest, highest), lowest])  # noqa: B009
