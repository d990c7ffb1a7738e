"""Least squares on a spline whose cells are as wide as the value is smooth."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.process import Process
from ..support.maths import safe_divide, safe_sqrt
from .bases.basis import Basis
from .bases.local_basis import LocalBasis
from .designs.design import Design, FitSetup
from .regression import Regression
from .solvers.linear import NormalEquations
from .solvers.regressor import Regressor

# A cell spans this share of the deviation that is left until the contract next sees the prices, and
# at most the second share of the deviation so far.
_SHARE_OF_SMOOTHING, _WIDEST_CELL = 0.4, 0.6


class SplineRegression(Regression):
    """For a process with idle dates. A kink is sharp just before its date, and smooth long before.

    Narrow cells would then fit only noise, which a quantile takes for value. So the first feature
    is scaled down until its points cover few cells.
    """

    dispersion: Float[Array, "..."]

    @property
    def has_one_gram_matrix(self) -> bool:
        return True

    def parts(self, setup: FitSetup, basis: Basis) -> tuple[Design, Regressor]:
        assert isinstance(basis, LocalBasis)
        widths = jnp.minimum(_SHARE_OF_SMOOTHING * self._smoothing(setup.process), _WIDEST_CELL)
        scales = basis.fine.narrowest_cell / jnp.maximum(widths, basis.fine.narrowest_cell)
        regressor = NormalEquations(basis, False, 0, clip=True, first_scales=scales)
        return self._design(setup, self.dispersion), regressor

    def _smoothing(self, process: Process) -> Float[Array, " dates"]:
        """The deviation still to come over that so far, if both grow as the root of the time."""
        assert process.calendar is not None
        times, seen = process.schedule.times[1:], process.calendar.own_dates
        if process.terms.observations is not None:
            seen = jnp.append(seen, process.terms.observations)
        horizon = process.schedule.horizon
        following = jnp.where(seen > times[:, None], seen, horizon).min(1)
        # Half of the paths start spread out.
        elapsed = times + self.dispersion**2 * horizon / 2
        return safe_sqrt(safe_divide(following - times, elapsed))
