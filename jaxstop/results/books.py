"""Join the results of several contracts into one that has an entry for each."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from ..backend.user_code import has_user_code
from ..contracts.contract import Contract
from ..support.arrays import namespace
from ..support.host import entries_of, numpy_unless_traced
from ..support.types import Tree
from .policy import Policy
from .status import Status, end_to_end


def stacked(results: list[Tree]) -> Tree:
    """One result with an entry a contract."""
    return concatenated([entries_of(result, None) for result in results])


class Policies(eqx.Module, Sequence[Policy]):
    """A policy for each contract of a book.

    Where there is a `fit`, the entries are contracts, and each is fitted when it is asked for,
    at its entry of any `volatilities`.
    """

    entries: tuple[Policy | Contract, ...]
    fit: Callable[[Contract, Array | None], Policy] | None = None
    volatilities: Array | None = None

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int | slice) -> PyTree:
        entry = self.entries[index]
        volatility = entries_of(self.volatilities, index)
        if isinstance(entry, tuple):
            return Policies(entry, self.fit, volatility)
        return self.fit(entry, volatility) if self.fit and isinstance(entry, Contract) else entry

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """A user's function may not pickle, and must not keep a book's figures from doing so."""
        is_plain = not has_user_code((self.entries, getattr(self.fit, "args", None)))
        fields = self.entries, self.fit, self.volatilities
        return (Policies, fields) if is_plain else (type(None), ())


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
