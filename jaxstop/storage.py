"""Save and load policies: one NumPy archive of plain arrays and a JSON description."""

import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .contracts import american, contract, memory, payoffs, swaption, swing
from .induction import methods
from .induction.policy import Policy
from .models import curve, hull_white, model
from .regression import bases, features, least_squares, measures, pseudo, summaries, surface
from .sampling import samplers, sobol
from .support.arrays import as_array, is_traced
from .support.checks import Status, require_type
from .support.user_code import as_tree

FORMAT, VERSION = "jaxstop policy", 1

# A file can name these classes and no others. Their names and fields are the format: to change
# one, raise VERSION and migrate older descriptions in `load`.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Policy, Status, surface.Surface, surface.Frame),
        *(methods.LongstaffSchwartz, methods.TsitsiklisVanRoy),
        *(least_squares.LeastSquares, pseudo.PseudoRegression),
        *(measures.LogNormal, measures.Normal, measures.Simulated),
        *(samplers.Independent, samplers.Antithetic, sobol.Sobol),
        *(bases.Hermite, bases.FunctionBasis),
        *(features.RawPrices, features.LogPrices, features.Largest, features.Smallest),
        *(features.Underlying, features.FunctionFeatures),
        *(summaries.Contest, summaries.Composition, summaries.Probed, model.Traits),
        *(payoffs.Put, payoffs.Call, payoffs.MaxCall, payoffs.MinPut, payoffs.SpreadCall),
        *(payoffs.BasketPut, payoffs.BasketCall, payoffs.GeometricPut, payoffs.GeometricCall),
        *(payoffs.FunctionPayoff, memory.RunningAverage, memory.KnockOut, memory.Accumulator),
        *(contract.Rights, american.TwoGrids, swing.RepeatedRights),
        *(swaption.SwapValue, swaption.BermudanSwaption, hull_white.HullWhite, curve.Curve),
    )
}

# The fields that hold a user's code, and the argument of `load` that supplies it again.
_USER_CODE = {
    ("FunctionFeatures", "function"): "features",
    ("FunctionBasis", "function"): "basis",
    ("FunctionPayoff", "function"): "payoff",
    ("Accumulator", "payoff"): "payoff",
    ("Accumulator", "update"): "payoff",
    ("SwapValue", "model"): "model",
}


class Missing(eqx.Module):
    """Stands in for code that valuing does not need, but the policy's own queries do."""

    argument: str = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> NoReturn:
        raise ValueError(
            f"The policy was fitted with your own {self.argument}, which a file cannot hold. "
            f"Supply it again: jaxstop.load(path, {self.argument}=...)."
        )

    bond_prices = __call__


def save(policy: Any, path: Any) -> None:
    """Write a policy. An existing file is replaced whole or not at all."""
    require_type("policy", policy, Policy, "a Policy, such as result.policy")
    if is_traced(policy):
        raise ValueError("policy is traced; return it from jit or vmap and save it outside.")
    arrays: dict[str, Any] = {}
    description = {"format": FORMAT, "version": VERSION, "policy": _encode(policy, arrays)}
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with temporary.open("xb") as file:
            np.savez(file, description=np.array(json.dumps(description)), **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def load(
    path: Any, *, features: Any = None, basis: Any = None, payoff: Any = None, model: Any = None
) -> Policy:
    """Read a policy. A file holds no code, so your own functions are supplied again.

    Your own `features` or `basis` are required. Your own `payoff`, or your own `model` under a
    swaption, are needed only to query the policy directly; the verbs use the contract's.
    """
    supplied = {"features": features, "basis": basis, "payoff": payoff, "model": model}
    damage = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError, RuntimeError)
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            description = json.loads(str(arrays["description"]))
            format_name, version = description["format"], int(description["version"])
        except (*damage, ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a jaxstop policy, or is cut or damaged: {error}"
            ) from None
    if format_name != FORMAT:
        raise ValueError(f"{path} is not a jaxstop policy: its format is {format_name!r}.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than {VERSION}. Upgrade jaxstop."
        )
    try:
        policy = _decode(description["policy"], arrays, lambda *place: _user_code(supplied, *place))
        assert isinstance(policy, Policy), "it holds something else"
    except (AssertionError, AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is a damaged jaxstop policy: {error!r}.") from None
    return policy


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if eqx.is_array(value):
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"array": name}
    if not isinstance(value, eqx.Module):
        return value
    kind = type(value).__name__
    if _CLASSES.get(kind) is not type(value):
        raise ValueError(
            f"A policy that holds your own class {kind} cannot be saved; use a function."
        )
    fields = {}
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        is_code = (kind, field.name) in _USER_CODE and type(item) is not hull_white.HullWhite
        fields[field.name] = {"supplied": field.name} if is_code else _encode(item, arrays)
    return {"class": kind, "fields": fields}


def _decode(value: Any, arrays: dict[str, Any], supply: Callable[[str, str], Any]) -> Any:
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if "array" in value:
        array = arrays[value["array"]]
        return (
            as_array("array", array, array.ndim) if array.dtype.kind == "f" else jnp.asarray(array)
        )
    kind = _CLASSES[value["class"]]
    # Constructors convert a user's input; these fields were converted before they were saved.
    module = object.__new__(kind)
    for field in dataclasses.fields(kind):
        item = value["fields"][field.name]
        is_code = isinstance(item, dict) and "supplied" in item
        decoded = supply(kind.__name__, field.name) if is_code else _decode(item, arrays, supply)
        object.__setattr__(module, field.name, decoded)
    return module


def _user_code(supplied: dict[str, Any], kind: str, field: str) -> Any:
    argument = _USER_CODE[kind, field]
    given = supplied[argument]
    if given is None:
        missing = Missing(argument)
        return missing() if argument in ("features", "basis") else missing
    if argument == "model":
        return given
    if isinstance(given, payoffs.Payoff):
        given = given.core()
    if kind == "Accumulator":
        require_type(
            "payoff", given, memory.Accumulator, "the Accumulator that the policy was fitted with"
        )
    return getattr(given, field) if type(given).__name__ == kind else as_tree(given)
