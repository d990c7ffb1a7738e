"""Choose the method of an exposure, which reads a fit everywhere and not only near decisions."""

import dataclasses

from ..core.process import Process
from ..methods.method import Method
from ..regression.bases.basis import Basis
from ..regression.bases.hermite import Hermite
from ..regression.bases.local_basis import LocalBasis
from ..regression.bases.spline import Spline
from ..regression.features.features import Features, LogPrices, PriceFirst, RawPrices
from ..regression.features.summaries import BasketMoments, Largest, Smallest
from ..regression.least_squares import LeastSquares
from ..regression.network import Network
from ..regression.spline_regression import SplineRegression
from ..support.arrays import as_array
from .choose_method import method_in_book
from .features import default_features

# Wide enough that the tails of the paths from today lie in the bulk of the fit's.
WIDE_DISPERSION = 0.5
# A spline has a cell for this many paths.
_PATHS_PER_CELL, _FEWEST_CELLS = 1024, 24
# By the number of other features: their degree, the cells of the spline that multiplies them, and
# the most cells of the fine spline.
_SHAPES = {0: (0, 1, 96), 1: (3, 12, 48), 2: (2, 8, 48)}


def method_for_values(process: Process, contracts: int) -> Method:
    """The basis is local where it can be. A polynomial spreads its error at a strike over all
    prices, which swamps the value of an option that is far out of the money."""
    method, wide = method_in_book(process, contracts), as_array("dispersion", WIDE_DISPERSION)
    assert isinstance(method.regression, LeastSquares | Network)
    assert method.paths is not None and method.features is not None
    chosen = default_features(process, False)
    is_local = chosen.total == 1 or (
        chosen.total - 1 in _SHAPES and _first_price_leads(process, chosen.features)
    )
    if isinstance(method.regression, Network) or not is_local:
        regression = dataclasses.replace(method.regression, dispersion=wide)
        return dataclasses.replace(method, regression=regression)
    return dataclasses.replace(
        method,
        regression=SplineRegression(wide),
        basis=_local_basis(chosen.total - 1, method.paths),
        features=PriceFirst(method.features),
    )


def _first_price_leads(process: Process, features: Features) -> bool:
    """Whether the payoff reads only the first feature of the prices."""
    if process.memory_size:
        return False
    is_one_price = process.assets == 1 and isinstance(features, LogPrices | RawPrices)
    return is_one_price or isinstance(features, BasketMoments | Largest | Smallest)


def _local_basis(other_features: int, paths: int) -> Basis:
    cells = max(paths // _PATHS_PER_CELL, _FEWEST_CELLS)
    degree, coarse_cells, most_cells = _SHAPES[other_features]
    fine, coarse = (Spline(count, payoff=False) for count in (min(cells, most_cells), coarse_cells))
    return LocalBasis(fine, coarse, Hermite(degree=degree))
