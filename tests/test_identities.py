"""A slice of the identities. `python -m benchmarks.identities` checks every pair of features."""

import itertools

import pytest

from reference import identities

from .common import unoptimised

# Every model, contract, identity and engine is in at least one.
SLICE = [
    pytest.param(case, id=", ".join(case), marks=unoptimised if case.engine == "lattice" else ())
    for case in identities.covering(1)
]


@pytest.mark.slow
@pytest.mark.parametrize("case", SLICE)
def test_an_identity_holds(case):
    identities.check(case)


def test_the_benchmarks_cases_hold_every_pair_of_features():
    pairs = {pair for case in identities.covering(2) for pair in itertools.combinations(case, 2)}
    assert pairs >= set(
        itertools.product(identities.MODELS, ["Monte Carlo", "saved against fresh"])
    )
    assert pairs >= set(
        itertools.product(identities.CONTRACTS, ["Greeks against the price and bumps"])
    )
