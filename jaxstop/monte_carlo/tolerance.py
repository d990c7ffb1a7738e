"""Add rounds of paths until the standard error is small enough.

Every round runs the same program on a new seed, so none compiles.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ..backend.loops import anywhere, branch
from ..samplers.bits import next_seed
from ..support.arrays import concrete, namespace, stop_gradient, to_device
from ..support.checks import Condition
from ..support.host import numpy_unless_traced
from ..support.types import EitherArray, Scalar
from .price import PriceSums, price_sums, total_of
from .valuation import Valuation

_MOST_PATHS, _MOST_ROUNDS = 2**26, 1024

_OUT_OF_REACH = (
    "the standard error is still above tolerance at the limit of 2^26 paths, or of 1,024 times "
    "paths: ask for less, or average the prices from several keys"
)

# How many rounds have run, and each contract's means over them.
Progress = tuple[Int[EitherArray, ""], list[PriceSums]]


def sums_within(
    tolerance: Scalar | None, valuations: Sequence[Valuation], positions: Array, progress: bool
) -> tuple[list[PriceSums], list[Condition]]:
    """Add rounds until the error of every price, and of their total, is within any tolerance.

    Also gives the condition that they are, which fails if the rounds run out.
    """
    if tolerance is None:
        return price_sums(valuations, progress), []

    def is_needed(state: Progress) -> Bool[Array, ""]:
        return _exceeds(*stop_gradient((state[1], positions, tolerance)))

    def add_round(state: Progress) -> Progress:
        return _joined(state, price_sums([_in_round(v, state[0]) for v in valuations], progress))

    first = to_device(np.int32(1)), price_sums(valuations, progress)
    most = min(_MOST_PATHS // valuations[0].paths, _MOST_ROUNDS)
    state = _repeated(is_needed, add_round, first, max(most - 1, 0))
    return state[1], [Condition(_OUT_OF_REACH, lambda _, is_short: ~is_short, (is_needed(state),))]


def _repeated(
    is_needed: Callable[[Progress], Array],
    update: Callable[[Progress], Progress],
    state: Progress,
    most: int,
) -> Progress:
    """On the host, unless a trace hides when it ends. Reverse mode rules out `while_loop`."""
    if concrete(is_needed(state)) is None:

        def turn(state: Progress, _: None) -> tuple[Progress, None]:
            return branch(anywhere(is_needed(state)), update, state), None

        return jax.lax.scan(turn, state, length=most)[0]
    for _ in range(most):
        if not is_needed(state):
            break
        state = update(state)
    return state


def _in_round(valuation: Valuation, number: Int[EitherArray, ""]) -> Valuation:
    draws = dataclasses.replace(valuation.draws, seed=next_seed(valuation.draws.seed, number))
    return dataclasses.replace(valuation, draws=draws)


@numpy_unless_traced
def _exceeds(
    sums: list[PriceSums], positions: EitherArray, tolerance: EitherArray
) -> Bool[Array, ""]:
    xp, errors = namespace(sums, positions), [own.sums.estimate().stderr[0] for own in sums]
    total = total_of(sums, positions).stderr if len(sums) > 1 else xp.abs(positions) * errors[0]
    return xp.append(xp.asarray(errors), total).max() > tolerance


@numpy_unless_traced
def _joined(state: Progress, news: list[PriceSums]) -> Progress:
    rounds = state[0] + 1
    share = 1 / rounds.astype(news[0].by_date.dtype)
    return rounds, [old.joined(new, share) for old, new in zip(state[1], news, strict=True)]
