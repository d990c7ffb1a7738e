"""The value of a policy on fresh paths: a lower bound on the price if the holder decides."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.chunks import Batch
from ..defaults.smoothness import missed_jumps_in
from ..problem import Problem
from ..results.estimate import Estimate
from ..results.policy import Policy
from ..results.price import Price
from ..results.status import Status
from ..support.arrays import namespace, stop_gradient
from ..support.derivatives import first_order, traced_reals
from ..support.host import numpy_unless_traced
from ..support.progress import tick
from ..support.types import EitherArray, Tree
from .diagnostics import KnownToday, PathMeans, doubts
from .path_sums import PathSums, from_replicates
from .sharing import for_each_valuation
from .valuation import CHECKS, Valuation, status_after


class PriceSums(eqx.Module):
    """What the paths of a valuation add up to."""

    sums: PathSums
    by_date: Float[Array, "replicates dates figures"]
    known: KnownToday

    def joined(self, other: "PriceSums", share: EitherArray) -> "PriceSums":
        """The mean of several rounds, of which `other` is the last and has this share."""
        by_date = self.by_date + share * (other.by_date - self.by_date)
        return PriceSums(self.sums.joined(other.sums, share), by_date, self.known)


def price_sums(valuations: Sequence[Valuation], progress: bool) -> list[PriceSums]:
    return for_each_valuation(_price_sums, [(valuation,) for valuation in valuations], progress)


def _price_sums(valuation: Valuation, progress: bool) -> PriceSums:
    chunks = valuation.chunks(valuation.replicates)

    def visit(batch: Batch, valuation: Valuation) -> tuple[PathSums, Array]:
        # Reverse mode simulates each chunk again instead of keeping every path.
        @jax.checkpoint
        def sums_of(batch: Batch) -> tuple[PathSums, Array]:
            state, account, by_date = valuation.follow(batch)
            figures = PathMeans.on_paths(state, account, valuation)
            return PathSums.of(figures, batch, chunks), by_date

        if progress:
            tick("price", chunks.count, batch.first)
        return sums_of(batch)

    sums, by_date = chunks.sum_given(visit, valuation)
    return PriceSums(sums, by_date, KnownToday.of(valuation))


def total_of(sums: Sequence[PriceSums], positions: EitherArray) -> Estimate:
    """The value of these positions, on the same paths. Its replicates are the sums of theirs."""
    totals = namespace(sums).stack([own.sums.total[:, 0] for own in sums], -1)
    return from_replicates((totals * positions).sum(-1), sums[0].sums.chunks)


def policy_value(found: PriceSums, policy: Policy, given: Status) -> tuple[Price, PathMeans]:
    """`given` is the status of the inputs."""
    figures, profile, status = _figures(found, given, policy.status, len(policy.dates))
    value, european, premium, *_ = figures
    result = Price(
        value.value, value.stderr, european, premium, jnp.asarray(profile), policy, status
    )
    return result._with_european(found.known.has_european), figures


@numpy_unless_traced
def _figures(
    found: PriceSums, given: Status, policy: Status, dates: int
) -> tuple[PathMeans, EitherArray, Status]:
    means, paths = found.sums.estimate(), found.sums.chunks.paths
    by_date = stop_gradient(found.by_date)[:, :dates]
    status = given | status_after(by_date[..., :CHECKS], means.value, policy)
    figures = PathMeans.of(status.guard(means))
    profile = by_date[..., CHECKS + 1 :].sum(0).T / paths
    return figures, status.guard(profile), status.doubting(doubts(figures, found.known, paths))


def once_differentiable(
    result: Tree,
    figures: Callable[[Tree], Array | tuple[Array, ...]],
    problem: Problem,
    missed: Callable[[Problem], Array] = missed_jumps_in,
) -> Tree:
    """Refuse the derivatives that autodiff would get wrong. Concrete inputs have none."""
    if not (inputs := traced_reals(problem.valuation)):
        return result
    jumps, watched = missed(problem), [] if problem.terms.is_smooth else inputs
    return eqx.tree_at(figures, result, replace_fn=lambda x: first_order(x, jumps, watched))
