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
from ...contracts.collateral import Collateral
from ...support.progress import tick
from ...support.types import EitherArray, Tree
from .netted_flows import NettedFlows
from .position import Position
from .scenarios import OwnPaths, ScenarioGenerator, Scenarios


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

    def on(
        self, batch: Batch, is_smoothed: bool = False
    ) -> tuple["Valued", Float[Array, " times"]]:
        """Also the totals of the fitted values less the cash that follows them."""

        def add(totals: PyTree, position: Position, paths: OwnPaths) -> PyTree:
            return jax.tree.map(jnp.add, totals, position.follow(paths, is_smoothed))

        scenarios, values = self.generator(batch), jnp.zeros((len(self.watched), batch.size))
        for flows in self.flows:
            values += flows.values(scenarios, self.watched, self.steps)
        values, misses = self.add_positions(scenarios, add, (values, jnp.zeros_like(self.watched)))
        discounts = scenarios.discounts[self.steps[: self.times]]
        if self.collateral is None:
            return Valued(values, None, discounts), misses
        at_calls, (later, earlier) = values[self.times :], jnp.split(misses, 2)
        held, is_made = self.collateral._held(at_calls, is_smoothed)
        # Where collateral follows the value, the fit's error at the call offsets the later one.
        secured = jnp.mean(is_made * (abs(at_calls) >= self.collateral.threshold), 1)
        return Valued(values, held, discounts), later - secured * earlier

    def add_positions(
        self, scenarios: Scenarios, add: Callable[[Tree, Position, OwnPaths], Tree], total: Tree
    ) -> Tree:
        """Take each contract that has a fit in turn."""
        for alike in self.positions:
            total = _in_turn(add, total, alike, scenarios.seen_through(alike.links))
        return total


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
    def exposures(self) -> Float[EitherArray, "*chunks times paths"]:
        values = self.values[..., : self.discounts.shape[-2], :]
        return values if self.collateral is None else values - self.collateral

    @property
    def values_at_calls(self) -> Float[Array, "*chunks times paths"]:
        return self.values[..., self.discounts.shape[-2] :, :]


@compiled
def valued(
    book: NettingSet, chunks: Chunks, progress: bool
) -> tuple[Valued, Float[Array, "chunks times"]]:
    def on_chunk(batch: Batch) -> tuple[Valued, Array]:
        found, misses = book.on(batch)
        if progress:
            tick("scenarios", chunks.count, found.values[0, 0])
        return found, misses

    return chunks.map(on_chunk)
