"""The one simulation of the market that a whole netting set is valued on."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ...backend.chunks import Batch
from ...backend.executables import no_dry_run
from ...backend.loops import padded_length, redone, when
from ...core.market import Interval
from ...core.process import own_side
from ...core.schedule import Schedule, schedule_of
from ...core.simulation import Simulation
from ...core.stepping import shared_market
from ...models.hybrids.joined_parts import JoinedParts
from ...models.model import Model
from ...models.price_source import Default
from ...results.status import Status
from ...samplers.bits import Seed, Seeds, derive
from ...samplers.independent import uniforms
from ...samplers.shared_draws import SharedDraws, branches
from ...samplers.sobol import Sobol
from ...support.arrays import namespace, stop_gradient
from ...support.host import numpy_unless_traced
from ...support.maths import safe_divide
from ...support.types import EitherArray
from ..books import step_ends

ByStep = Float[Array, "steps paths"]


class Link(NamedTuple):
    """Where the model of some contracts lies within that of the whole netting set."""

    rows: tuple[int, ...]  # of the whole state, for each number in its own
    # Rows with their powers, whose product is the price of its money in the netting set's.
    exchange: tuple[tuple[int, int], ...] = ()


class OwnPaths(NamedTuple):
    """A chunk of scenarios as it is seen through each of some links."""

    states: Float[Array, "links steps size paths"]
    exchange_rates: Float[Array, "links steps paths"]  # 0 once a default has ended the contracts
    discounts: ByStep  # to today, in the netting set's currency
    barrier_draws: Float[Array, " paths"]


class Scenarios(NamedTuple):
    """A chunk of paths of the whole market."""

    states: Float[Array, "steps size paths"]
    discounts: ByStep
    is_solvent: Mapping[int, Array]  # by the row of each price that may default
    barrier_draws: Float[Array, " paths"]

    def states_in(self, link: Link) -> Float[Array, "steps size paths"]:
        return jnp.stack([self.states[:, row] for row in link.rows], 1)

    def exchange_rates(self, link: Link) -> ByStep:
        rates = [self.states[:, row] ** power for row, power in link.exchange]
        rates += [flags for row, flags in self.is_solvent.items() if row in link.rows]
        return math.prod(rates, start=jnp.ones_like(self.discounts))

    def seen_through(self, links: Sequence[Link]) -> OwnPaths:
        states, rates = (
            jnp.stack(list(map(f, links))) for f in (self.states_in, self.exchange_rates)
        )
        return OwnPaths(states, rates, self.discounts, self.barrier_draws)


class ScenarioGenerator(eqx.Module):
    """Its first step is today."""

    market: Simulation
    schedule: Schedule
    draws: SharedDraws
    defaults: Mapping[int, Default]  # by the row of the price
    event_seed: Seed

    @staticmethod
    def of(
        model: Model, times: Float[Array, " steps"], seeds: Seeds
    ) -> tuple["ScenarioGenerator", Status]:
        market, conditions = shared_market(model, times)
        schedule = schedule_of(times, padded_length(len(times)))
        with no_dry_run():
            ends = step_ends(*stop_gradient((market, schedule)))
        # Bisection spends the best dimensions on a path's broad shape, for any number of steps.
        (branch,) = branches([ends])
        draws = SharedDraws(Sobol(), seeds.outer, branch=branch)
        generator = ScenarioGenerator(market, schedule, draws, _defaults(model), seeds.inner)
        return generator, Status.of(conditions)

    @property
    def width(self) -> int:
        """Roughly how many numbers a path keeps."""
        return self.schedule.length * (self.market.size + self.market.draws_per_step + 1)

    def __call__(self, batch: Batch) -> Scenarios:
        market, schedule = self.market, self.schedule
        noise = market.noise(self.draws, batch, 0, schedule.length)

        def arrive(step: Array, normals: Array, before: PyTree) -> PyTree:
            move = own_side(market.move(Interval(schedule, step, 1, {}), before[0], normals, None))
            return move.state, before[1] * move.discount

        @redone
        def advance(before: PyTree, step: Array) -> tuple[PyTree, PyTree]:
            update = redone(functools.partial(arrive, step, noise(step)))
            after = when(step <= schedule.last, update, before)
            return after, after

        ones = jnp.ones(batch.size)
        today = market.today()[:, None] * ones, ones
        states, discounts = lax.scan(advance, today, jnp.arange(schedule.length, dtype=jnp.int32))[
            1
        ]
        is_solvent = {}
        for row, default in self.defaults.items():
            survival = jnp.exp(-default.hazard(schedule.today, schedule.times[1:]))[:, None]
            is_solvent[row] = survival > uniforms(derive(self.event_seed, row), batch.indices)
            # The model discounts by the chance of surviving. Here the default is drawn instead.
            discounts *= _likelihood_ratios(survival, is_solvent[row]) / survival
        return Scenarios(states, discounts, is_solvent, uniforms(self.event_seed, batch.indices))


def _defaults(model: Model) -> dict[int, Default]:
    if isinstance(model, JoinedParts):
        return {model.state_names.index(name): x for name, x in model.defaults.items()}
    return {} if model._default is None else {0: model._default}


def _likelihood_ratios(survival: Float[Array, "steps 1"], is_solvent: Array) -> ByStep:
    """Ones, with the derivative of the chance of each path's history of default so far."""
    on_step = jnp.append(1.0, survival[:-1])[:, None] - survival
    is_first = jnp.diff(is_solvent, axis=0, prepend=True)
    chance = jnp.where(is_solvent, survival, jnp.sum(is_first * on_step, 0))
    return 1 + safe_divide(chance - stop_gradient(chance), stop_gradient(chance))


@numpy_unless_traced
def places_among(steps: EitherArray, times: EitherArray) -> Int[Array, " times"]:
    """Of steps that are equal, the last counts."""
    return namespace(steps, times).searchsorted(steps, times, side="right") - 1
