"""Fit a contract, or each one of a book, and choose the paths to value on, which a book shares."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.compilation import compiled
from ..core.schedule import Schedule
from ..core.simulation import Simulation
from ..defaults import budgets
from ..defaults.choose_method import method_for, method_in_book
from ..methods.method import Method
from ..methods.quadrature import Quadrature
from ..results.policy import Policy
from ..results.status import Status
from ..samplers.sampler import REPLICATES
from ..samplers.shared_draws import SharedDraws, branches
from ..support.arrays import stop_gradient
from ..support.checks import require_type
from .request import Request, ValuationOptions
from .valuation import Valuation

# Schedules up to each of these padded lengths are padded further, to the longest among them, so
# that a payoff compiles once for them all. One date needs no fit, and stays as it is.
_TIERS = (1, 56, 224)


class Entry(NamedTuple):
    """A contract that is fitted, and ready to be valued."""

    request: Request
    valuation: Valuation
    policy: Policy
    status: Status  # of all that was given


def single_entry(
    request: Request,
    method: Method | Quadrature | None,
    policy: Policy | Sequence[Policy] | None,
    options: ValuationOptions,
    for_greeks: bool = False,
) -> Entry:
    require_type("policy", policy, Policy | None, "a Policy from fit or load")
    assert not isinstance(policy, Sequence)
    if for_greeks and method is None and policy is None:
        method = method_for(stop_gradient(request.problem.fitting), for_greeks=True)
    if for_greeks and options.paths is None:
        options = options._replace(paths=budgets.greeks_paths(request.problem.valuation))
    return Entry(request, *request.valuation(method, policy, options))


def book_entries(
    requests: Sequence[Request],
    method: Method | Quadrature | None,
    policies: Policy | Sequence[Policy] | None,
    options: ValuationOptions,
    for_greeks: bool = False,
) -> list[Entry]:
    if policies is not None and not (
        isinstance(policies, Sequence) and len(policies) == len(requests)
    ):
        raise ValueError(f"policy must be a list of {len(requests)}, one for each contract.")
    processes = [request.problem.valuation for request in requests]
    if options.paths is None and processes[0].market.can_simulate:
        options = options._replace(paths=budgets.book_paths(processes, for_greeks))
    entries = []
    for number, request in enumerate(padded_alike(requests)):
        policy, chosen = None if policies is None else policies[number], method
        if method is None and policy is None:
            chosen = method_in_book(
                stop_gradient(request.problem.fitting), len(requests), for_greeks
            )
        entries.append(Entry(request, *request.valuation(chosen, policy, options)))
    valuations = _on_one_motion([entry.valuation for entry in entries])
    return [
        entry._replace(valuation=valuation)
        for entry, valuation in zip(entries, valuations, strict=True)
    ]


def padded_alike(requests: Sequence[Request]) -> list[Request]:
    lengths = [request.problem.valuation.schedule.length for request in requests]
    common = {}
    for length in set(lengths):
        tier = next((limit for limit in _TIERS if length <= limit), length)
        common[length] = max(other for other in lengths if other <= tier)
    return [
        dataclasses.replace(request, problem=request.problem.padded(common[length]))
        for request, length in zip(requests, lengths, strict=True)
    ]


def _on_one_motion(valuations: list[Valuation]) -> list[Valuation]:
    """Replicates keep the sums apart, so that a total's error can see how the contracts covary."""
    valuations = [dataclasses.replace(valuation, replicates=REPLICATES) for valuation in valuations]
    processes = stop_gradient([valuation.process for valuation in valuations])
    ends = [_step_ends(p.market, p.schedule) for p in processes if isinstance(p.market, Simulation)]
    if not ends:
        return valuations  # Given paths are shared as they are.
    return [
        dataclasses.replace(v, draws=SharedDraws(v.draws.sampler, v.draws.seed, branch=branch))
        for v, branch in zip(valuations, branches(ends), strict=True)
    ]


@compiled
def _step_ends(market: Simulation, schedule: Schedule) -> Float[Array, " steps"]:
    dates = jnp.arange(schedule.length, dtype=jnp.int32)
    return jax.vmap(lambda date: market.grid(schedule, date)[1])(dates).ravel()
