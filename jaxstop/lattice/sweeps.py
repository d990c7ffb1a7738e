"""The backward recursion on lattices, and the forward one that follows its decisions."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.compilation import compiled
from ..backend.fusion import fetch, in_memory
from ..backend.loops import anywhere, redone, unless_idle, when
from ..contracts.terms import Date
from ..core.bellman import Comparison
from ..support.arrays import select
from ..support.maths import clip, safe_divide
from ..support.types import Scalar, Tree
from .decisions import choice, decide, observed, watch
from .lattice import Lattice, OnLattice, Table
from .layout import SweepSettings, settings_for
from .parts import joined, split
from .scheme import Scheme
from .steps import Step

# A plot spans this share of the last lattice, or about three standard deviations each way.
_PLOTTED_SHARE = 0.5
# A slope is read over this many times fewer nodes than the lattice has, to each side.
_SLOPE_SHARE = 16


class Values(NamedTuple):
    """A row for each mode, and then one for the European.

    Near today the nodes are so close that float32 would round their differences, and so gamma,
    away. They are therefore kept apart from a level that they share.
    """

    level: Float[Array, "rows 1"]
    rest: OnLattice
    cancelled: Scalar  # see `Sweep`


class Sweep(eqx.Module):
    """What the backward recursion ends with."""

    values: Float[Array, " rows"]  # today's
    spot: Scalar
    # How large the sums are that cancel in the values. Their rounding stays in what is left.
    cancelled: Scalar
    usual_prices: Float[Array, " 2"]  # the range to plot over
    outruns: Bool[Array, ""]  # whether some step went further than its sum followed it
    steps: int = eqx.field(static=True)
    is_option: bool = eqx.field(static=True)


@compiled
def backward(scheme: Scheme, settings: SweepSettings) -> tuple[Sweep, Table]:
    """Also gives the continuation values on each date."""
    terms, last = scheme.process.terms.roughened(settings.is_coarse), scheme.process.schedule.last
    stepper, steps = scheme.laid_out(settings)

    def watched(step: Step, values: Values) -> Values:
        assert step.observation is not None
        later, number = in_memory(values.level + values.rest), step.observation
        gains = watch(terms, number, step.end, step.after, later, scheme.reading)
        return values._replace(rest=values.rest + gains)

    def step_back(step: Step, values: Values) -> Values:
        if step.observation is not None:
            values = when(step.observation >= 0, functools.partial(watched, step), values)
        worth, middle = stepper.expect(step, values.rest), scheme.points // 2
        of_one = jnp.broadcast_to(worth.of_one, scheme.points)
        moved, kept = worth.of_values[:, middle, None], of_one[middle]
        rest = (worth.of_values - moved) + (of_one - kept) * values.level + worth.cash
        return Values(kept * values.level + moved, rest, values.cancelled)

    def arrive(date: Array, time: Scalar, lattice: Lattice, values: Values) -> Values:
        continuation, today = in_memory(values.level + values.rest), Date(date, date >= last)
        gains = decide(terms, today, time, lattice, continuation, scheme.reading)
        cancelled = jnp.maximum(values.cancelled, _cancelled(lattice, continuation + gains))
        return Values(values.level, values.rest + gains, cancelled)

    def turn(values: Values, inputs: tuple[Array, Scalar, Lattice, Step]) -> tuple[Values, Array]:
        date, time, lattice, interval = inputs
        decided = redone(functools.partial(arrive, date, time, lattice))
        arrived = redone(lambda x: when(date <= last, decided, x))(values)
        earlier = _over(interval, step_back, arrived, reverse=True)
        return earlier, (values.level + values.rest)[:-1]

    rows = terms.modes + 1
    nothing = Values(jnp.zeros((rows, 1)), jnp.zeros((rows, scheme.points)), jnp.zeros(()))
    dates = jnp.arange(len(steps.start), dtype=jnp.int32)
    times, lattices = select((steps.end, steps.after), (slice(None), -1))
    values, continuations = lax.scan(turn, nothing, (dates, times, lattices, steps), reverse=True)
    table = Table(lattices, continuations)
    outruns = stepper.outruns(steps)
    today = (values.level + values.rest)[:, scheme.points // 2]
    spot, final = steps.after.origin[0, 0], select(steps.after, (-1, -1))
    low, high = final.prices(_PLOTTED_SHARE * final.nodes[[0, -1]])
    usual = jnp.stack([jnp.minimum(low, spot), jnp.maximum(high, spot)])
    cancelled = values.cancelled + terms.payoff.cancelled(today[0], spot)
    cancelled, usual = lax.stop_gradient((cancelled, usual))
    return Sweep(today, spot, cancelled, usual, outruns, stepper.steps, terms.is_option), table


def _cancelled(lattice: Lattice, values: OnLattice) -> Scalar:
    """Around the middle: a value, and the price's worth of whatever the value is a holding of."""
    middle, reach = lattice.points // 2, lattice.points // _SLOPE_SHARE
    low, high = lattice.prices(lattice.nodes[[middle - reach, middle + reach]])
    holdings = safe_divide(values[:, middle + reach] - values[:, middle - reach], high - low)
    # A lattice of one point shows no slope, and one unit is taken to be held.
    holdings = jnp.where(high > low, holdings, values[:, middle] != 0)
    return lax.stop_gradient(jnp.max(abs(values[:, middle]) + abs(holdings * (low + high) / 2)))


def figures_by_date(scheme: Scheme, table: Table) -> Float[Array, "figures dates"]:
    """`table` is from `backward`, under the settings for a policy."""
    chances, levels, _ = forward(scheme, table, discounted=False)
    if not scheme.process.terms.has_profile:
        return chances[None]
    *_, cash = forward(scheme, table, discounted=True)
    return jnp.stack([chances, levels, cash])


@compiled
def forward(scheme: Scheme, table: Table, discounted: bool) -> tuple[Array, Array, Array]:
    """By date, on the first grid: the chance of another action than the first, and the means of
    the level and of the cash."""
    terms, last = scheme.process.terms, scheme.process.schedule.last
    stepper, steps = scheme.laid_out(settings_for("policy"))

    def through(
        lattice: Lattice, chances: OnLattice, lead_on: Callable[[np.ndarray, Array], tuple]
    ) -> tuple[Array, Array]:
        """The transpose of `decide` or `watch`. `lead_on` works on the parts of the cells."""
        cells, parts = split(lattice, chances, scheme.parts)
        (held,) = jax.vjp(lambda x: joined(x, scheme.parts), parts)[1](chances)
        following, totals = lead_on(cells, held)
        _, to_nodes = jax.vjp(lambda x: split(lattice, x, scheme.parts)[1], chances)
        return chances + to_nodes(following - held)[0], totals

    def step_forward(step: Step, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The transpose of an expectation moves probability."""
        chances, paid = carry
        _, transpose = jax.vjp(lambda x: stepper.expect(step, x, discounted).of_values, chances)
        (chances,) = transpose(chances)
        if step.observation is None:
            return chances, paid

        def lead_on(cells: np.ndarray, held: Array) -> tuple[Array, Array]:
            assert step.observation is not None
            action = observed(terms, step.observation, step.end, step.after, cells)
            return action.lead_on(held), jnp.sum(held * action.cash)

        chances, cash = through(step.after, chances, lead_on)
        return chances, paid + cash

    def onto_date(date: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        interval, fit = fetch((steps, table), date)
        chances, paid = _over(interval, step_forward, (carry[0], jnp.zeros(())), reverse=False)
        today = Date(date, date >= last)

        def lead_on(cells: np.ndarray, held: Array) -> tuple[Array, Array]:
            later = split(fit.lattice, fit.values, scheme.parts)[1]
            decision, alive = choice(terms, today, interval.end[-1], fit.lattice, cells, later)
            cash, following, acted = decision.carry_forward(
                held if alive is None else alive * held, lambda x, own: (own * _winning_share(x), 0)
            )
            level = terms.levels_after(today)[:, None] * following
            return following, jnp.stack([terms.by_grid(x)[0].sum() for x in (acted, level, cash)])

        following, totals = through(fit.lattice, chances, lead_on)
        return following, totals.at[-1].add(paid)

    def turn(chances: OnLattice, date: Array) -> tuple[Array, Array]:
        return when(date <= last, functools.partial(onto_date, date), (chances, jnp.zeros(3)))

    start = jnp.zeros((terms.modes, scheme.points)).at[0, scheme.points // 2].set(1)
    _, by_date = lax.scan(turn, start, jnp.arange(len(steps.start), dtype=jnp.int32))
    return jnp.maximum(by_date[:, 0], 0), by_date[:, 1], by_date[:, 2]


def _winning_share(comparison: Comparison) -> OnLattice:
    """Of each cell. A root of the margin cuts the cell of the node that is nearest to it."""
    margins, wins = comparison.margin, comparison.wins
    share = wins.astype(margins.dtype)
    for ends in ((1, 0), (0, 1)):
        beside = slice(ends[1], ends[1] + margins.shape[1])
        other, other_wins = (jnp.pad(x, ((0, 0), ends), "edge")[:, beside] for x in (margins, wins))
        beyond_root = clip(0.5 - safe_divide(margins, margins - other), 0, 0.5)
        is_cut = (wins != other_wins) & ((margins > 0) != (other > 0))
        share += jnp.where(is_cut, jnp.where(wins, -beyond_root, beyond_root), 0)
    return share


def _over(interval: Step, take: Callable[[Step, Tree], Tree], carry: Tree, reverse: bool) -> Tree:
    """Take each step between two dates. Those that only pad the interval change nothing."""

    @redone
    def turn(carry: Tree, step: Step) -> tuple[Tree, None]:
        moves = (step.end > step.start) | (step.before.spacing != step.after.spacing)
        return unless_idle(anywhere(moves), redone(functools.partial(take, step)), carry), None

    if len(interval.start) == 1:
        return turn(carry, select(interval, 0))[0]
    return lax.scan(turn, carry, interval, reverse=reverse)[0]
