"""Bermudan and American options and optimal stopping by regression Monte Carlo, in JAX."""

from .contracts.action import ENDED, Action
from .contracts.american import American
from .contracts.bermudan import Bermudan
from .contracts.callable_note import CallableNote
from .contracts.collateral import Collateral
from .contracts.contract import Contract
from .contracts.custom_contract import CustomContract
from .contracts.european import European
from .contracts.on import on
from .contracts.seasoned import seasoned
from .contracts.sheets.clauses import OnDefault, Pay, Right, Track, Trigger
from .contracts.sheets.term_sheet import TermSheet
from .contracts.sheets.times import Anytime
from .contracts.stopping import Stopping
from .contracts.storage import Storage
from .contracts.swaps.bermudan_swaption import BermudanSwaption
from .contracts.swaps.swap import Swap
from .contracts.swing import Swing
from .contracts.volume_swing import VolumeSwing
from .defaults.choose_method import choose_method
from .files.save_and_load import load, save
from .market.cash_dividends import CashDividends
from .market.curve import Curve
from .market.dates import evenly_spaced, year_fractions
from .market.volatility_surface import VolatilitySurface
from .methods.longstaff_schwartz import LongstaffSchwartz
from .methods.method import Method
from .methods.quadrature import Quadrature
from .methods.tsitsiklis_van_roy import TsitsiklisVanRoy
from .models.bachelier import Bachelier
from .models.black_scholes import BlackScholes
from .models.clewlow_strickland import ClewlowStrickland
from .models.defaultable import Defaultable
from .models.heston import Heston
from .models.hull_white import HullWhite
from .models.hybrids.hybrid import Hybrid
from .models.libor_market import LiborMarket
from .models.mean_reverting import MeanReverting
from .models.merton import Merton
from .models.model import Model
from .models.paths import Paths
from .models.smiles.local_volatility import LocalVolatility
from .payoffs.accumulator import Accumulator
from .payoffs.function_payoff import FunctionPayoff
from .payoffs.knock_out import KnockOut
from .payoffs.multi_asset import (
    BasketCall,
    BasketPut,
    GeometricCall,
    GeometricPut,
    MaxCall,
    MinPut,
    SpreadCall,
)
from .payoffs.payoff import Payoff
from .payoffs.running_average import RunningAverage
from .payoffs.vanilla import Call, Put
from .plots.measures import plot_measure_coverage
from .plots.policies import plot_continuation_value, plot_exercise_boundary, plot_exercise_region
from .plots.results import plot_cash_flows, plot_exercise_probability, plot_exposure, plot_profile
from .plots.surfaces import plot_surface
from .quantlib.from_quantlib import from_quantlib
from .regression.bases.basis import Basis
from .regression.bases.function_basis import FunctionBasis
from .regression.bases.hermite import Hermite
from .regression.custom_regression import CustomRegression
from .regression.features.features import Features, LogPrices, RawPrices
from .regression.features.summaries import Largest, Smallest, Underlying
from .regression.least_squares import LeastSquares
from .regression.measures import LogNormal, Measure, Normal, Simulated
from .regression.network import Network
from .regression.pseudo_regression import PseudoRegression
from .regression.regression import Regression
from .results.backtest import Backtest
from .results.bounds import Bounds
from .results.calibration import Calibration
from .results.cash_flows import CashFlows
from .results.estimate import Estimate
from .results.exposure import Exposure
from .results.greeks import Greeks
from .results.implied_volatility import ImpliedVolatility
from .results.policy import Policy
from .results.price import Price
from .results.status import Status
from .samplers.antithetic import Antithetic
from .samplers.independent import Independent
from .samplers.sampler import Sampler
from .samplers.sobol import Sobol
from .support.accuracy_warning import AccuracyWarning
from .verbs.backtest import backtest
from .verbs.bounds import bounds
from .verbs.calibrate import calibrate
from .verbs.cash_flows import cash_flows
from .verbs.conditional_expectation import conditional_expectation
from .verbs.exposure import exposure
from .verbs.fit import fit
from .verbs.greeks import greeks
from .verbs.implied_volatility import implied_volatility
from .verbs.price import price
from .verbs.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "ENDED",
    "Accumulator",
    "AccuracyWarning",
    "Action",
    "American",
    "Antithetic",
    "Anytime",
    "Bachelier",
    "Backtest",
    "Basis",
    "BasketCall",
    "BasketPut",
    "Bermudan",
    "BermudanSwaption",
    "BlackScholes",
    "Bounds",
    "Calibration",
    "Call",
    "CallableNote",
    "CashDividends",
    "CashFlows",
    "ClewlowStrickland",
    "Collateral",
    "Contract",
    "Curve",
    "CustomContract",
    "CustomRegression",
    "Defaultable",
    "Estimate",
    "European",
    "Exposure",
    "Features",
    "FunctionBasis",
    "FunctionPayoff",
    "GeometricCall",
    "GeometricPut",
    "Greeks",
    "Hermite",
    "Heston",
    "HullWhite",
    "Hybrid",
    "ImpliedVolatility",
    "Independent",
    "KnockOut",
    "Largest",
    "LeastSquares",
    "LiborMarket",
    "LocalVolatility",
    "LogNormal",
    "LogPrices",
    "LongstaffSchwartz",
    "MaxCall",
    "MeanReverting",
    "Measure",
    "Merton",
    "Method",
    "MinPut",
    "Model",
    "Network",
    "Normal",
    "OnDefault",
    "Paths",
    "Pay",
    "Payoff",
    "Policy",
    "Price",
    "PseudoRegression",
    "Put",
    "Quadrature",
    "RawPrices",
    "Regression",
    "Right",
    "RunningAverage",
    "Sampler",
    "Simulated",
    "Smallest",
    "Sobol",
    "SpreadCall",
    "Status",
    "Stopping",
    "Storage",
    "Swap",
    "Swing",
    "TermSheet",
    "Track",
    "Trigger",
    "TsitsiklisVanRoy",
    "Underlying",
    "VolatilitySurface",
    "VolumeSwing",
    "backtest",
    "bounds",
    "calibrate",
    "cash_flows",
    "choose_method",
    "conditional_expectation",
    "evenly_spaced",
    "exposure",
    "fit",
    "from_quantlib",
    "greeks",
    "implied_volatility",
    "load",
    "on",
    "plot_cash_flows",
    "plot_continuation_value",
    "plot_exercise_boundary",
    "plot_exercise_probability",
    "plot_exercise_region",
    "plot_exposure",
    "plot_measure_coverage",
    "plot_profile",
    "plot_surface",
    "price",
    "save",
    "seasoned",
    "simulate",
    "year_fractions",
]
