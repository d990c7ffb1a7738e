"""Join the results of several contracts into one that has an entry for each."""

import jax
from jaxtyping import PyTree

from ..support.arrays import namespace
from ..support.host import numpy_unless_traced
from ..support.types import Tree
from .status import Status, end_to_end


def stacked(results: list[Tree]) -> Tree:
    """One result with an entry a contract."""
    return concatenated([entries_of(result, None) for result in results])


@numpy_unless_traced
def total(result: Tree) -> Tree:
    """The sum over the contracts. A lattice's errors need not cancel, so they add up too."""

    def over_contracts(leaf: PyTree) -> PyTree:
        return leaf.any(0) if leaf.dtype == bool else namespace(leaf).asarray(leaf.sum(0))

    return jax.tree.map(over_contracts, result)


@numpy_unless_traced
def entries_of(tree: Tree, index: PyTree) -> Tree:
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf[index]), tree)


@numpy_unless_traced
def concatenated(parts: list[Tree]) -> Tree:
    def join(*leaves: PyTree) -> PyTree:
        if any(leaf is None for leaf in leaves):
            return None  # A figure that some contracts lack.
        if isinstance(leaves[0], Status):
            return end_to_end(leaves)
        return jax.tree.map(lambda *arrays: namespace(arrays).concatenate(arrays), *leaves)

    # Each field of the results is joined whole.
    return jax.tree.map(join, *parts, is_leaf=lambda node: node is not parts[0])
