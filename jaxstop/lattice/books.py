"""A list of contracts. Those of one form are stacked, and computed side by side."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..backend.compilation import is_transformed, side_by_side
from ..backend.device import on_cpu
from ..backend.loops import padded_length, redone
from ..backend.user_code import has_user_code
from ..contracts.contract import Contract
from ..core.stepping import equal_steps_for
from ..methods.quadrature import Quadrature
from ..models.model import Model
from ..models.price_source import PriceSource
from ..payoffs.payoff import Formula, Memory, Prices
from ..payoffs.vanilla import Call, Put
from ..results.books import concatenated
from ..support.arrays import is_traced, real, select, to_device, to_host, with_array_leaves
from ..support.checks import require_type
from ..support.host import entries_of, numpy_unless_traced, resized
from ..support.types import Scalar, Tree

# A batch of this many stays in a CPU's cache. An accelerator is better filled.
_BATCH_ON_CPU, _BATCH_ON_ACCELERATOR = 64, 1024
# Fewer contracts of one form are not worth a program of their own.
_LEAST_STACKED = 8


# What is found for each contract. It takes the method, the model, the contract, the least steps
# between two dates (known here, though a batch hides the dates), and an entry of each column.
Job: TypeAlias = Callable[..., PyTree]


def for_each(
    job: Job, method: Quadrature, model: PriceSource, contracts: Sequence[Contract], *columns: Array
) -> PyTree:
    """The job's results, stacked in the contracts' order. It also gets an entry of each column."""
    require_type("model", model, Model, "a model such as BlackScholes")
    assert isinstance(model, Model)
    model = with_array_leaves(model._calibrated())
    forms: dict[Hashable, list[int]] = collections.defaultdict(list)
    for number, contract in enumerate(contracts):
        forms[_form(contract)].append(number)
    parts, order = [], np.concatenate(list(forms.values()))
    for numbers in forms.values():
        alike, entries = [contracts[n] for n in numbers], entries_of(columns, np.array(numbers))
        parts += _results(job, method, model, alike, entries)
    return entries_of(concatenated(parts), np.argsort(order))


def for_one(
    job: Job, method: Quadrature, model: Model, contract: Contract, *entries: Array
) -> PyTree:
    model, contract = with_array_leaves((model, contract))
    least_steps = _least_steps(model, [contract])
    return job(method, model, _in_common_form(contract), least_steps, *entries)


def _form(contract: Contract) -> Hashable:
    leaves, structure = jax.tree.flatten(contract)
    return structure, *(np.shape(leaf) if _is_number(leaf) else (None, leaf) for leaf in leaves)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float | jax.Array | np.ndarray | np.generic)


def _results(
    job: Job, method: Quadrature, model: Model, alike: list[Contract], columns: tuple
) -> list[PyTree]:
    """In parts that each have an axis of contracts."""
    # A batch hides its dates, so between any two it must make room for all of such a model's steps.
    is_wasteful = model._pads_its_steps and len(alike[0].schedule(model)) > 1
    if len(alike) < _LEAST_STACKED or is_wasteful:
        results = (
            for_one(job, method, model, c, *entries_of(columns, np.array(n)))
            for n, c in enumerate(alike)
        )
        return [entries_of(result, None) for result in results]
    least_steps = _least_steps(model, alike)
    size = _BATCH_ON_CPU if on_cpu() else min(_BATCH_ON_ACCELERATOR, padded_length(len(alike)))
    as_one = _in_common_form(jax.tree.map(_stacked, *alike))
    rows, rest = eqx.partition((as_one, columns), eqx.is_array)
    rows = resized(rows, -(-len(alike) // size) * size)
    # A call for each batch keeps all cores busy, unless each call would have to trace anew.
    is_whole = is_transformed((model, rows)) or has_user_code((model, as_one))
    shares = [rows] if is_whole else _split(rows, size)
    cases = [(job, method, model, share, rest, size, least_steps) for share in shares]
    parts = side_by_side([(_in_batches, case) for case in cases])
    return [resized(concatenated(parts), len(alike))]


def _least_steps(model: Model, contracts: list[Contract]) -> int:
    if model.max_step is None:
        return 1
    return max(equal_steps_for(model.max_step, c.refined().schedule(model)) for c in contracts)


def _stacked(*leaves: PyTree) -> PyTree:
    if not _is_number(leaves[0]):
        return leaves[0]
    if is_traced(leaves):
        return jnp.stack(leaves)
    return to_device(np.array(to_host(leaves)))


class _CallOrPut(Formula):
    """Its sign is a number, so one program serves both sides of a chain."""

    strike: Array
    sign: Array

    def amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return jnp.maximum(self.signed_amount(time, prices, memory), 0)

    def signed_amount(self, time: Scalar, prices: Prices, memory: Memory) -> Array:
        return self.sign * (prices[0] - self.strike)


def _in_common_form(contract: Contract) -> Contract:
    def common(node: PyTree) -> PyTree:
        if type(node) not in (Call, Put):
            return node
        return _CallOrPut(node.strike, to_device(np.full(node.strike.shape, node.sign, real())))

    return jax.tree.map(common, contract, is_leaf=lambda node: isinstance(node, Call | Put))


def _in_batches(
    job: Job,
    method: Quadrature,
    model: Model,
    rows: PyTree,
    rest: PyTree,
    size: int,
    least_steps: int,
) -> PyTree:
    """`rest` is what the contracts hold besides arrays."""

    # A derivative redoes each batch, so its memory does not grow with the book.
    @redone
    @jax.vmap
    def on_batch(arrays: PyTree) -> PyTree:
        contract, entries = eqx.combine(arrays, rest)
        return job(method, model, contract, least_steps, *entries)

    batches = jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), lax.map(on_batch, batches))


@numpy_unless_traced
def _split(rows: Tree, size: int) -> list[Tree]:
    firsts = range(0, len(jax.tree.leaves(rows)[0]), size)
    return [select(rows, slice(first, first + size)) for first in firsts]
