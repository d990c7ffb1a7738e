"""The Bellman step on a lattice, and the observations between two dates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.fusion import in_memory
from ..contracts.action import Action
from ..contracts.terms import Date, Sightings, Terms
from ..core.bellman import Decision, bellman
from ..payoffs.payoff import Payoff
from ..support.arrays import select, stop_gradient
from ..support.maths import clip, safe_divide
from ..support.types import Index, Scalar
from .jumps import Jumps, jumps_among
from .kinks import kink_corrections
from .lattice import Lattice, OnLattice
from .parts import joined, split

# Today, holding on must win by this many roundings. Else its gamma would be that of the rounding.
_TIE_ROUNDINGS = 16


class Reading(NamedTuple):
    """How the terms are read on a lattice."""

    # Amounts that may have kinks or jumps of their own are read on an odd number of parts a cell.
    parts: int
    watched_parts: int  # likewise at an observation
    kinks_move: bool  # whether the derivative follows the roots of the margins
    terms_move: bool  # whether it may be one in the terms' own numbers


def decide(
    terms: Terms,
    date: Date,
    time: Scalar,
    lattice: Lattice,
    continuation: OnLattice,
    reading: Reading,
) -> OnLattice:
    """By how much each mode, and in a last row the European, gains on arriving on this date."""
    cells, later = split(lattice, continuation, reading.parts)

    def replay(terms: Terms, prices: Array, modes: Array) -> None:
        terms.replay_date(date.number, time, prices, prices[:0], modes)

    def gains_on(decision: Decision, corrections: Array | int = 0) -> Array:
        gains = in_memory(decision.realised(later[:-1]) - later[:-1] + corrections)
        if not terms.has_european:
            return gains
        on_holding = decision.actions[0].worth(jnp.zeros_like(later[:-1]))
        european = jnp.where(date.is_last, gains[:1], on_holding[:1])
        return jnp.concatenate([gains, in_memory(european)])

    def gains_under(terms: Terms) -> Array:
        return gains_on(choice(terms, date, time, lattice, cells, later[:-1])[0])

    decision, alive = choice(terms, date, time, lattice, cells, later[:-1])
    jumps = jumps_among(terms, lattice.prices(cells), replay) if reading.parts > 1 else None
    kinked = decision if reading.kinks_move else stop_gradient(decision)
    gains = gains_on(decision, kink_corrections(kinked, jumps))
    if jumps is not None:
        gains += _missed_at(jumps, gains_under, terms, reading)
    gains = jnp.pad(gains, ((0, len(later) - len(gains)), (0, 0)))
    if alive is not None:
        gains = alive * gains - (1 - alive) * later
    return joined(gains, reading.parts)


def watch(
    terms: Terms, number: Index, time: Scalar, lattice: Lattice, later: OnLattice, reading: Reading
) -> OnLattice:
    """By how much each row gains on one of the terms' observations."""
    cells, later = split(lattice, later[:-1], reading.watched_parts)

    def replay(terms: Terms, prices: Array, modes: Array) -> object:
        return terms.replay_sighting(_sighting(number, time, prices), prices[:0], modes)

    def gains_under(terms: Terms) -> Array:
        return observed(terms, number, time, lattice, cells).worth(later) - later

    gains, jumps = gains_under(terms), jumps_among(terms, lattice.prices(cells), replay)
    if jumps is not None:
        gains += _missed_at(jumps, gains_under, terms, reading)
    return jnp.pad(joined(in_memory(gains), reading.watched_parts), ((0, 1), (0, 0)))


def _missed_at(
    jumps: Jumps, gains_under: Callable[[Terms], Array], terms: Terms, reading: Reading
) -> Array:
    missed = jumps.missed(gains_under(terms))
    may_part = reading.terms_move and len(jumps.crosses) > 1
    return missed + jumps.parting(gains_under, terms) if may_part else missed


def _sighting(number: Index, time: Scalar, prices: Array) -> Sightings:
    return Sightings(jnp.asarray(number), time, prices, jnp.ones(()))


def observed(
    terms: Terms, number: Index, time: Scalar, lattice: Lattice, cells: np.ndarray
) -> Action:
    """What an observation does at each of some places."""
    prices = lattice.prices(cells)[None]
    _, cash, next_mode = terms.watch(select(_sighting(number, time, prices), None), prices[:0])
    return Action(0.0 if cash is None else cash, next_mode)


def choice(
    terms: Terms, date: Date, time: Scalar, lattice: Lattice, cells: np.ndarray, later: Array
) -> tuple[Decision, Array | None]:
    """The decision at each of some evenly spaced places, and the share that a barrier spares."""
    prices = lattice.prices(cells)
    amounts = terms.smooth_amounts(time, prices[None], prices[None][:0])
    amounts = in_memory(tuple(jnp.broadcast_to(amount, prices.shape) for amount in amounts))
    tie = jnp.where(time == 0, _TIE_ROUNDINGS * jnp.finfo(later.dtype).eps, 0) * abs(later)
    actions = terms.actions(date, amounts)
    decision = bellman(actions, later, lax.stop_gradient(-actions[-1]._decider * tie))
    return decision, _alive(terms.payoff, lattice, cells)


def _alive(payoff: Payoff, lattice: Lattice, cells: np.ndarray) -> Array | None:
    dated, watched = payoff.dated_barriers(), payoff.continuous_barriers()
    if not (dated or watched):
        return None
    prices, half = lattice.prices(cells), lattice.points / len(cells) / 2
    alive, widths = jnp.ones(()), lattice.prices(cells + half) - lattice.prices(cells - half)
    for side, level in dated.items():
        distances = side * (level - prices)
        alive *= jnp.where(
            widths > 0, clip(safe_divide(distances, widths) + 0.5, 0, 1), distances > 0
        )
    for side, level in watched.items():
        alive *= side * (level - prices) > 0
    return alive
