"""Bermudan and American options and optimal stopping by regression Monte Carlo, in JAX."""

from .calibration import Calibration, calibrate
from .contracts.american import American
from .contracts.bermudan import Bermudan
from .contracts.contract import evenly_spaced
from .contracts.functions import Accumulator
from .contracts.memory import KnockOut, RunningAverage
from .contracts.payoffs import (
    BasketCall,
    BasketPut,
    Call,
    GeometricCall,
    GeometricPut,
    MaxCall,
    MinPut,
    Put,
    SpreadCall,
)
from .contracts.swaption import BermudanSwaption
from .contracts.swing import Swing
from .designs.measures import LogNormal, Normal, Simulated
from .implied import implied_volatility
from .induction.expectation import conditional_expectation
from .induction.methods import LongstaffSchwartz, TsitsiklisVanRoy
from .induction.policy import Policy
from .induction.regressions import LeastSquares, PseudoRegression
from .models.curve import CashDividends, Curve
from .models.diffusions import Bachelier, BlackScholes
from .models.heston import Heston
from .models.hull_white import HullWhite
from .models.mean_reverting import MeanReverting
from .models.merton import Merton
from .models.model import Model
from .models.recorded import Paths
from .plots import (
    plot_continuation_value,
    plot_exercise_boundary,
    plot_exercise_probability,
    plot_exercise_region,
    plot_measure_coverage,
)
from .pricing.choice import choose_method
from .pricing.verbs import bounds, fit, greeks, price
from .regression.bases import FunctionBasis, Hermite
from .regression.features import Largest, LogPrices, RawPrices, Smallest, Underlying
from .sampling.samplers import Antithetic, Independent
from .sampling.sobol import Sobol
from .storage.files import load, save
from .support.dates import year_fractions
from .support.status import AccuracyWarning
from .valuation.dual import Bounds
from .valuation.estimate import Estimate
from .valuation.lower import Price
from .valuation.sensitivities import Greeks

__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "AccuracyWarning",
    "American",
    "Antithetic",
    "Bachelier",
    "BasketCall",
    "BasketPut",
    "Bermudan",
    "BermudanSwaption",
    "BlackScholes",
    "Bounds",
    "Calibration",
    "Call",
    "CashDividends",
    "Curve",
    "Estimate",
    "FunctionBasis",
    "GeometricCall",
    "GeometricPut",
    "Greeks",
    "Hermite",
    "Heston",
    "HullWhite",
    "Independent",
    "KnockOut",
    "Largest",
    "LeastSquares",
    "LogNormal",
    "LogPrices",
    "LongstaffSchwartz",
    "MaxCall",
    "MeanReverting",
    "Merton",
    "MinPut",
    "Model",
    "Normal",
    "Paths",
    "Policy",
    "Price",
    "PseudoRegression",
    "Put",
    "RawPrices",
    "RunningAverage",
    "Simulated",
    "Smallest",
    "Sobol",
    "SpreadCall",
    "Swing",
    "TsitsiklisVanRoy",
    "Underlying",
    "bounds",
    "calibrate",
    "choose_method",
    "conditional_expectation",
    "evenly_spaced",
    "fit",
    "greeks",
    "implied_volatility",
    "load",
    "plot_continuation_value",
    "plot_exercise_boundary",
    "plot_exercise_probability",
    "plot_exercise_region",
    "plot_measure_coverage",
    "price",
    "save",
    "year_fractions",
]
