"""Formats 2 and 3: a policy as a tree of named classes and their fields, with its arrays set apart.

Whatever a policy's decisions depend on is in the file, the order of its basis included.
"""

import dataclasses
from collections.abc import Mapping
from typing import NoReturn

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from ..contracts import (
    american,
    custom,
    functions,
    memory,
    note,
    payoffs,
    stopping,
    swaption,
    swing,
    terms,
    trades,
)
from ..contracts.contract import SelfContained
from ..designs import measures
from ..induction import learned, methods, regressions
from ..induction.policy import Policy
from ..induction.rule import Learnt
from ..models import curve, hull_white, libor_market, model
from ..process.numeraire import BondNumeraire, Numeraire
from ..quadrature import lattice
from ..regression import (
    bases,
    features,
    linear,
    network,
    overview,
    perceptron,
    spline,
    standardization,
    summaries,
)
from ..sampling import samplers, sobol
from ..support.arrays import to_device, with_array_leaves
from ..support.checks import require_type
from ..support.status import Status
from ..support.user_code import as_tree
from .version1 import Arrays

_RATE_MODELS = hull_white.HullWhite, libor_market.LiborMarket

# A file can name these classes and no others. Their names and fields are the format. A new field
# needs a default, which older files get; any other change needs a new version and an upgrade.
CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Policy, Status, Learnt, Numeraire, BondNumeraire, linear.LinearFit),
        *(standardization.Scaling, standardization.Whitening, standardization.Limits),
        *(methods.LongstaffSchwartz, methods.TsitsiklisVanRoy),
        *(methods.Quadrature, lattice.Lattice, lattice.Table),
        *(regressions.LeastSquares, regressions.PseudoRegression),
        *(learned.Network, network.NetworkFit, perceptron.Perceptron),
        *(overview.Overview, overview.Leaders, overview.Suggested, overview.SwapRates),
        *(measures.LogNormal, measures.Normal, measures.Simulated),
        *(samplers.Independent, samplers.Antithetic, sobol.Sobol),
        *(bases.Hermite, bases.FunctionBasis, spline.Spline),
        *(features.RawPrices, features.LogPrices, features.Largest, features.Smallest),
        *(features.Underlying, features.FunctionFeatures, features.Tempered, model.AssetMoments),
        *(summaries.OrderStatistics, summaries.BasketMoments, summaries.ProbedFeatures),
        *(payoffs.Put, payoffs.Call, payoffs.MaxCall, payoffs.MinPut, payoffs.SpreadCall),
        *(payoffs.BasketPut, payoffs.BasketCall, payoffs.GeometricPut, payoffs.GeometricCall),
        *(functions.FunctionPayoff, functions.Accumulator, memory.RunningAverage, memory.KnockOut),
        *(terms.SingleExercise, american.RichardsonGrids, swing.RepeatedExercise),
        *(swing.ObligedExercise, stopping.ForcedStop, note.IssuersCall, custom.CustomTerms),
        *(
            trades.Inventory,
            trades.Trades,
            payoffs.Constant,
            payoffs.Spot,
            memory.Forfeitable,
        ),
        *(swaption.SwapValue, swaption.BermudanSwaption, curve.Curve, *_RATE_MODELS),
    )
}

# The fields that hold a user's code, and the argument of `load` that supplies it again.
_USER_CODE = {
    ("FunctionFeatures", "function"): "features",
    ("Suggested", "function"): "features",
    ("FunctionBasis", "function"): "basis",
    ("FunctionPayoff", "function"): "payoff",
    ("Accumulator", "payoff"): "payoff",
    ("Accumulator", "update"): "payoff",
    ("SwapValue", "model"): "model",
    ("CustomTerms", "table"): "contract",
}
# These may hold several functions, so all their code comes from the `contract`.
_SUPPLIED_WHOLE = stopping.ForcedStop, note.IssuersCall, custom.CustomTerms


class Missing(eqx.Module):
    """Stands in for code that valuing does not need, but the policy's own queries do."""

    argument: str = eqx.field(static=True)

    def __call__(self, *arguments: object) -> NoReturn:
        raise ValueError(
            f"The policy was fitted with your own {self.argument}, which a file cannot hold. "
            f"Supply it again: jaxstop.load(path, {self.argument}=...)."
        )

    bond_prices = __call__


def encode(policy: Policy, arrays: Arrays) -> PyTree:
    """The policy's description, for JSON. Its arrays are added to `arrays`."""
    description = _encode(policy, arrays)
    if policy._learnt is not None:
        description["fields"]["_learnt"]["exponents"] = _encode(_exponents(policy), arrays)
    return description


def decode(description: PyTree, arrays: Arrays, supplied: Mapping[str, object]) -> Policy:
    policy = _decode(description, arrays, supplied)
    assert isinstance(policy, Policy), "it holds something else"
    policy = dataclasses.replace(policy, _terms=_with_code(policy, supplied["contract"]))
    if (ours := _exponents(policy)) is None:
        return policy
    saved = arrays[description["fields"]["_learnt"]["exponents"]["array"]]
    places = {tuple(row): place for place, row in enumerate(saved.tolist())}
    order = [places[tuple(row)] for row in ours.tolist()]
    return eqx.tree_at(
        lambda policy: _linear_fits(policy).coefficients,
        policy,
        replace_fn=lambda coefficients: to_device(np.asarray(coefficients)[..., order]),
    )


def _with_code(policy: Policy, contract: object) -> terms.Terms:
    saved = policy._terms
    if contract is None:
        return saved
    require_type("contract", contract, SelfContained, "a Stopping, CallableNote or CustomContract")
    assert isinstance(contract, SelfContained)
    given = contract.terms_on(policy.assets)
    forms = [(type(x), x.modes, x.action_count, x.issuer_decides) for x in (given, saved)]
    if forms[0] != forms[1] or contract.dates.shape != policy.dates.shape:
        raise ValueError("contract must be the one that the policy was fitted for.")
    return given


def _linear_fits(policy: Policy) -> PyTree:
    fits = policy._learnt and policy._learnt.fits
    return fits.linear if isinstance(fits, network.NetworkFit) else fits


def _exponents(policy: Policy) -> np.ndarray | None:
    basis, fits = policy.method.basis, _linear_fits(policy)
    if not isinstance(basis, bases.Hermite) or not isinstance(fits, linear.LinearFit):
        return None
    assert fits.standardization is not None
    return basis.exponents(fits.standardization.centre.shape[-1])


def _encode(value: object, arrays: Arrays) -> PyTree:
    if eqx.is_array(value):
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"array": name}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if not isinstance(value, eqx.Module):
        return value
    kind = type(value).__name__
    if CLASSES.get(kind) is not type(value):
        raise ValueError(
            f"A policy that holds your own class {kind} cannot be saved; use a function."
        )
    fields = {}
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        is_code = (kind, field.name) in _USER_CODE and type(item) not in _RATE_MODELS
        fields[field.name] = {"supplied": field.name} if is_code else _encode(item, arrays)
    return {"class": kind, "fields": fields}


def _decode(value: PyTree, arrays: Arrays, supplied: Mapping[str, object]) -> object:
    if isinstance(value, list):
        return tuple(_decode(item, arrays, supplied) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return with_array_leaves(to_device(arrays[value["array"]]))
    kind, saved = CLASSES[value["class"]], value["fields"]
    if kind in _SUPPLIED_WHOLE:
        supplied = dict.fromkeys(supplied, Missing("contract"))
    # Constructors convert a user's input; these fields were converted before they were saved.
    module: object = object.__new__(kind)
    for field in dataclasses.fields(kind):
        if field.name not in saved and field.default is not dataclasses.MISSING:
            item = field.default
        elif isinstance(saved[field.name], dict) and "supplied" in saved[field.name]:
            item = _user_code(supplied, kind.__name__, field.name)
        else:
            item = _decode(saved[field.name], arrays, supplied)
        object.__setattr__(module, field.name, item)
    return module


def _user_code(supplied: Mapping[str, PyTree], kind: str, field: str) -> object:
    argument = _USER_CODE[kind, field]
    given = supplied[argument]
    if given is None:
        missing = Missing(argument)
        return missing() if argument in ("features", "basis") else missing
    if argument == "model" or isinstance(given, Missing):
        return given
    if isinstance(given, payoffs.Payoff):
        given = given.core()
    if kind == "Accumulator":
        wanted = "the Accumulator that the policy was fitted with"
        require_type("payoff", given, functions.Accumulator, wanted)
    return getattr(given, field) if type(given).__name__ == kind else as_tree(given)
