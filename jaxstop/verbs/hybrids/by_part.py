"""Run a verb under a hybrid: each contract on the parts that it needs, in its own currency.

Prices are the same under every currency's measure once they are changed at today's rate. So the
engines never see a whole hybrid, nor a payment that is changed at a random rate.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ...contracts.contract import Contract
from ...contracts.restriction import Restriction, by_restriction, restricted
from ...models.hybrids.hybrid import Hybrid
from ...models.volatility import own_volatility
from ...monte_carlo.books import one_for_each
from ...results.books import Policies, concatenated
from ...results.estimate import Estimate
from ...results.greeks import Greeks
from ...results.policy import Policy
from ...results.status import Status
from ...support.arrays import as_array, namespace, stop_gradient, with_array_leaves
from ...support.host import entries_of, numpy_call, numpy_unless_traced
from ...support.settings import Arguments, Result
from ..arguments import book_and_positions
from .exchange import exchange_rate, exchanged
from .named_greeks import named_greeks

Verb = Callable[..., PyTree]
Options = dict[str, PyTree]


def by_part(verb: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a verb of a model and a contract take a `Hybrid`."""

    @functools.wraps(verb)
    def wrapper(model: object, contract: PyTree, **options: PyTree) -> Result:
        if not isinstance(model, Hybrid):
            return cast(Verb, verb)(model, contract, **options)
        if options.get("volatility") is not None:
            own_volatility(model, "to be given volatility=")
        hybrid = with_array_leaves(model)
        book, positions = book_and_positions(contract, options.get("positions"))
        if isinstance(book, Contract):
            return _on_parts(verb, hybrid, *restricted(hybrid, book), options)
        return _on_book(verb, hybrid, book, positions, options)

    return cast(Callable[Arguments, Result], wrapper)


def _on_parts(
    verb: Verb, hybrid: Hybrid, restriction: Restriction, book: PyTree, options: Options
) -> PyTree:
    model, (rate, status) = restriction.model(hybrid), exchange_rate(hybrid, restriction.exchange)
    names, given = restriction.names(model), options.get("policy")
    for policy in given if isinstance(given, list) else [given]:
        _check_policy(policy, names)
    if (tolerance := options.get("tolerance")) is not None:
        own = numpy_call(np.divide, as_array("tolerance", tolerance), stop_gradient(rate))
        options = options | {"tolerance": own}
    found = verb(model, book, **options)

    def tagged(policy: Policy) -> Policy:
        return dataclasses.replace(policy, parts=names, _exchange=restriction.exchange)

    if isinstance(found, Policy | list):
        return tagged(found) if isinstance(found, Policy) else list(map(tagged, found))
    policies = _policies_of(found, tagged)
    found = dataclasses.replace(found, **dict.fromkeys(policies))
    if isinstance(found, Greeks):
        found = named_greeks(found, hybrid, restriction, status)
    elif restriction.exchange:
        found = exchanged(found, rate, status)
    return dataclasses.replace(found, **policies)


def _check_policy(policy: object, names: tuple[str, ...]) -> None:
    if isinstance(policy, Policy) and policy.parts not in (None, names):
        raise ValueError(
            f"policy was fitted on a state of {policy.parts}, but this market and contract have "
            f"{names}. Fit a policy for them."
        )


def _policies_of(result: PyTree, tagged: Callable[[Policy], Policy]) -> Options:
    """The result's fields that hold any. The lattice has not fitted those of a book."""
    if isinstance(policy := getattr(result, "policy", None), Policy):
        return {"policy": tagged(policy)}
    if isinstance(policies := getattr(result, "policies", None), Policies):
        return {"policies": None if policies.fit else Policies(tuple(map(tagged, policies)))}
    return {}


def _on_book(
    verb: Verb, hybrid: Hybrid, book: list[Contract], positions: Array, options: Options
) -> PyTree:
    groups, results = by_restriction(hybrid, book), []
    for number, (restriction, group) in enumerate(groups.items()):
        own = _for_group(options, number, len(groups), list(group), len(book))
        if options.get("positions") is not None:
            own["positions"] = entries_of(
                positions, np.array(list(group)) if positions.ndim else ()
            )
        results.append(_on_parts(verb, hybrid, restriction, list(group.values()), own))
    order = np.argsort([place for group in groups.values() for place in group])
    if isinstance(results[0], list):
        return _in_order(results, order)
    return _joined(results, order, is_random=options.get("key") is not None)


def _for_group(options: Options, number: int, groups: int, places: list[int], size: int) -> Options:
    """Each group has draws of its own, so that the errors of their totals are independent."""
    own = dict(options)
    if number and options.get("key") is not None:
        own["key"] = jax.random.fold_in(options["key"], number)
    if options.get("policy") is not None:
        policies = one_for_each(options["policy"], size)
        own["policy"] = [policies[place] for place in places]
    if options.get("tolerance") is not None:
        own["tolerance"] = as_array("tolerance", options["tolerance"]) / math.sqrt(groups)
    return own


def _in_order(by_group: list[list[Policy]], order: np.ndarray) -> list[Policy]:
    entries = [entry for group in by_group for entry in group]
    return [entries[place] for place in order]


def _joined(results: list[PyTree], order: np.ndarray, is_random: bool) -> PyTree:
    """One result with the contracts in the book's order."""
    whole: Options = {"policies": None}
    if all(result.policies is not None for result in results):
        whole["policies"] = Policies(tuple(_in_order([x.policies for x in results], order)))
    if hasattr(results[0], "total"):
        whole["total"] = _total([result.total for result in results], is_random)
    by_contract = concatenated([dataclasses.replace(x, **dict.fromkeys(whole)) for x in results])
    return dataclasses.replace(entries_of(by_contract, order), **whole)


@numpy_unless_traced
def _total(totals: list[PyTree], is_random: bool) -> PyTree:
    """A lattice's errors need not cancel, so their sizes add up."""
    xp = namespace(totals)

    def add(*parts: PyTree) -> PyTree:
        if isinstance(parts[0], Status):
            return functools.reduce(Status.__or__, parts)
        value, errors = xp.stack([x.value for x in parts]), xp.stack([x.stderr for x in parts])
        error = xp.sqrt((errors**2).sum(0)) if is_random else errors.sum(0)
        return dataclasses.replace(
            parts[0], value=xp.asarray(value.sum(0)), stderr=xp.asarray(stop_gradient(error))
        )

    return jax.tree.map(add, *totals, is_leaf=lambda part: isinstance(part, Estimate | Status))
