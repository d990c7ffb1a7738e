"""Read and replace the volatility of a model that has just one."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..support.arrays import as_array
from ..support.types import EitherArray, Numbers, Tree


def own_volatility(model: object, purpose: str) -> Array:
    volatility = getattr(model, "volatility", None)
    if not isinstance(volatility, float | EitherArray | np.number) or np.ndim(volatility):
        raise ValueError(f"model must have one number as its volatility {purpose}.")
    return as_array("volatility", volatility)


def with_volatility(model: Tree, volatility: Numbers) -> Tree:
    return eqx.tree_at(lambda model: model.volatility, model, as_array("volatility", volatility))
