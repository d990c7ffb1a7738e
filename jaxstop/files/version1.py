"""Read format 1, by rewriting its description as one of format 2.

This file is frozen, and imports nothing of the package. It states what format 1 left to the code
that wrote it, so that no later tuning changes what an old policy decides.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import PyTree

Arrays: TypeAlias = dict[str, np.ndarray]

_CLIP = 5.0
_LOOK_AHEAD = 0.08
_FEW_ASSETS = 5

_CLASS_NAMES = {
    "Traits": "AssetMoments",
    "Contest": "OrderStatistics",
    "Composition": "BasketMoments",
    "Probed": "ProbedFeatures",
    "Rights": "SingleExercise",
    "TwoGrids": "RichardsonGrids",
    "RepeatedRights": "RepeatedExercise",
}

_FIELD_NAMES = {
    ("Contest", "traits"): "moments",
    ("Composition", "traits"): "moments",
    ("Probed", "contest"): "ranked",
    ("Probed", "is_contest"): "is_ranked",
    ("RepeatedRights", "count"): "rights",
}


def upgrade(policy: PyTree, arrays: Arrays) -> PyTree:
    """The description in format 2. Arrays that it needs are added to `arrays`."""
    fields = _renamed(policy, policy["fields"]["assets"])["fields"]
    terms, surfaces = fields.pop("_rights"), fields.pop("_surfaces")
    terms["fields"]["payoff"] = fields.pop("_payoff")
    date_axis = arrays[fields["dates"]["array"]].ndim - 1
    learnt = _learnt(surfaces["fields"], fields["method"]["fields"], arrays, date_axis)
    return _node("Policy", **fields, _terms=terms, _learnt=learnt)


def _node(kind: str, **fields: PyTree) -> PyTree:
    return {"class": kind, "fields": fields}


def _renamed(value: PyTree, assets: int) -> PyTree:
    if not isinstance(value, dict) or "class" not in value:
        return value
    kind: str = value["class"]
    fields = {
        _FIELD_NAMES.get((kind, name), name): _renamed(item, assets)
        for name, item in value["fields"].items()
    }
    if kind == "Contest":
        fields["look_ahead"] = _LOOK_AHEAD
    if kind == "Probed":
        fields["sees_every_price"] = assets <= _FEW_ASSETS
    return _node(_CLASS_NAMES.get(kind, kind), **fields)


def _learnt(surfaces: PyTree, method: PyTree, arrays: Arrays, date_axis: int) -> PyTree:
    def but_last(entry: PyTree) -> PyTree:
        """Format 1 kept a row of zeros for the last date."""
        name = entry["array"] + "_but_last"
        arrays[name] = np.delete(arrays[entry["array"]], -1, date_axis)
        return {"array": name}

    coefficients = arrays[surfaces["coefficients"]["array"]]
    if coefficients.shape[date_axis] == 1:
        return None
    frame = {name: entry and but_last(entry) for name, entry in surfaces["frame"]["fields"].items()}
    centre, transform = (arrays[frame[name]["array"]] for name in ("centre", "transform"))
    basis, standardization, exponents = method["basis"], None, None
    if basis["class"] == "Hermite":
        arrays["exponents"] = _exponents(inputs=centre.shape[-1], **basis["fields"])
        exponents = {"array": "exponents"}
        limits = frame["low"] and _node(
            "Limits", low=frame["low"], high=frame["high"], deviations=_CLIP
        )
        standardization = (
            _node("Scaling", centre=frame["centre"], scale=frame["transform"])
            if transform.ndim == centre.ndim
            else _node(
                "Whitening", centre=frame["centre"], matrix=frame["transform"], limits=limits
            )
        )
    fits = _node(
        "LinearFit",
        standardization=standardization,
        coefficients=but_last(surfaces["coefficients"]),
        payoff_share=but_last(surfaces["offset"]),
        degenerate=but_last(surfaces["degenerate"]),
        in_the_money=coefficients.shape[-3] == 2,
    )
    corrections = but_last(surfaces["correction"]) if method["correct_boundary"] else None
    return _node("Learnt", fits=fits, corrections=corrections) | {"exponents": exponents}


def _exponents(inputs: int, degree: int, payoff: bool, costs: list[int] | None) -> np.ndarray:
    """For each function in format 1's order, the degree of its Hermite polynomial in each input."""
    features = inputs - payoff
    costs = ((costs or [1]) + (costs or [1])[-1:] * features)[:features]

    def products(first: int, budget: int) -> Iterator[dict[int, int]]:
        yield {}
        for feature in range(first, features if budget else 0):
            for power in range(1, budget // costs[feature] + 1):
                for rest in products(feature + 1, budget - power * costs[feature]):
                    yield {feature: power} | rest

    terms = sorted(products(0, degree), key=lambda term: sum(costs[k] * term[k] for k in term))
    if payoff:
        terms.insert(1, {features: 1})
    return np.array([[term.get(k, 0) for k in range(inputs)] for term in terms], np.int8)
