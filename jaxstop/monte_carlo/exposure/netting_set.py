"""A netting set that is ready to be valued on any chunk of scenarios."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ...backend.chunks import Batch, Chunks
from ...backend.compilation import compiled
from ...backend.loops import redone
from ...contracts.collateral import ByTime, Collateral
from ...support.progress import tick
from ...support.types import Tree
from .netted_flows import NettedFlows
from .position import Position
from .scenarios import OwnPaths, ScenarioGenerator, Scenarios

Watched = Float[Array, "watched paths"]


class NettingSet(eqx.Module):
    """It is valued at the `watched` times: those asked for, and then any margin call of each."""

    generator: ScenarioGenerator
    watched: Float[Array, " watched"]
    steps: Int[Array, " watched"]  # of the scenarios
    flows: tuple[NettedFlows, ...]
    # Each holds all the contracts that one program can follow, along the first axis of its arrays.
    positions: tuple[Position, ...]
    collateral: Collateral | None

    @property
    def times(self) -> int:
        return len(self.watched) // (1 if self.collateral is None else 2)

    def linear_values(self, scenarios: Scenarios) -> Watched:
        values = jnp.zeros((len(self.watched), len(scenarios.barrier_draws)))
        for flows in self.flows:
            values += flows.values(scenarios, self.watched, self.steps)
        return values

    def add_positions(
        self, scenarios: Scenarios, add: Callable[[Tree, Position, OwnPaths], Tree], total: Tree
    ) -> Tree:
        """Take each of the other contracts in turn."""
        for alike in self.positions:
            total = _in_turn(add, total, alike, scenarios.seen_through(alike.links))
        return total

    def discounts(self, scenarios: Scenarios) -> ByTime:
        return scenarios.discounts[self.steps[: self.times]]

    def held(self, values: Watched) -> ByTime | None:
        return None if self.collateral is None else self.collateral._held(values[self.times :])


def _in_turn(add: Callable[..., Tree], total: Tree, alike: Position, paths: OwnPaths) -> Tree:
    arrays, others = eqx.partition(alike, eqx.is_array)

    @redone
    def add_one(total: Tree, arrays: PyTree) -> tuple[Tree, None]:
        return add(total, eqx.combine(arrays, others), paths), None

    return lax.scan(add_one, total, arrays)[0]


class Valued(NamedTuple):
    """The netting set on each path. Stored, each array has a first axis for the chunks."""

    values: Float[Array, "*chunks watched paths"]
    collateral: Float[Array, "*chunks times paths"] | None
    discounts: Float[Array, "*chunks times paths"]

    @property
    def exposures(self) -> Float[Array, "*chunks times paths"]:
        values = self.values[..., : self.discounts.shape[-2], :]
        return values if self.collateral is None else values - self.collateral

    @property
    def values_at_calls(self) -> Float[Array, "*chunks times paths"]:
        return self.values[..., self.discounts.shape[-2] :, :]


@compiled
def valued(
    book: NettingSet, chunks: Chunks, progress: bool
) -> tuple[Valued, Float[Array, "chunks times"]]:
    """Also the totals of the fitted values less the cash that follows them."""

    def add(totals: PyTree, position: Position, paths: OwnPaths) -> PyTree:
        return jax.tree.map(jnp.add, totals, position.follow(paths, lambda held: held.value))

    def on_chunk(batch: Batch) -> tuple[Valued, Array]:
        scenarios = book.generator(batch)
        linear = book.linear_values(scenarios), jnp.zeros_like(book.watched)
        values, misses = book.add_positions(scenarios, add, linear)
        if book.collateral is not None:
            # Where collateral is called for, the fit's error at the call offsets the later one.
            is_secured = abs(values[book.times :]) >= book.collateral.threshold
            misses = misses[: book.times] - is_secured.mean(1, misses.dtype) * misses[book.times :]
        if progress:
            tick("scenarios", chunks.count, values[0, 0])
        return Valued(values, book.held(values), book.discounts(scenarios)), misses

    return chunks.map(on_chunk)
