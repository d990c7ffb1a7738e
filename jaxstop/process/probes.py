"""Find out what shape a payoff has, by evaluating it: how it grows, and where it is not smooth."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.compilation import compiled
from ..contracts.swaption import BondModel, bond_prices
from ..contracts.terms import Terms
from ..models.model import Model, Source
from ..models.staged import built_in
from ..support.arrays import (
    EitherArray,
    Index,
    Scalar,
    concrete,
    is_traced,
    matmul,
    namespace,
    safe_divide,
    safe_log,
    stop_gradient,
)
from ..support.host import numpy_unless_traced
from ..support.staging import staged_in
from ..support.user_code import has_user_code
from .numeraire import BondNumeraire, Numeraire, Units
from .pilots import WIDE_DEVIATION, is_wide, pilot_prices
from .problem import Problem
from .process import Process, amounts_on
from .schedule import schedule_of
from .simulated import Cuts, Simulation

# Growth is read between these multiples of today's state, beyond any strike or cap in reach.
_FAR = (1e3, 1e4, 1e5)
_LEAST_POWER = 0.01
# A payoff that has grown this many times has left its strike and any dividend far behind.
_CEILING = 1e10

# Jumps are sought between this many paths, this many times as wide as the model's.
_JUMP_PATHS, _SPREAD = 256, 1.5
# After this many halvings two prices are a float32 rounding apart.
_BISECTIONS = 24
# What is then left of a change is a jump if it passes this share of the largest amount.
_LEAST_JUMP = 2e-3

# After this many halvings a smooth bend has faded, and a corner is still well above rounding.
_CORNER_BISECTIONS = 7
# A corner counts if the slope turns by this share of the largest amount over the prices' range.
_LEAST_CORNER = 0.1
_ROUNDINGS = 4
# With no more steps, the coarsest of three grids would say nothing.
LEAST_STEPS_FOR_THREE_GRIDS = 8


def numeraire_for(process: Process, model: Source) -> Units | None:
    """Units for a payoff that is unbounded, on prices or discounts that spread widely."""
    terms = process.terms
    if not terms.pays_only_amounts:
        return None
    if not process.market.positive:
        return _in_bonds(process, model)
    if all(payoff.is_bounded for payoff in terms.payoffs):
        return None
    if is_wide(process) is not False:
        return _growth(process)
    # A user's payoff may be a power, which spreads more than the prices do. One that checks its
    # input with a callback would object to prices that no path reaches.
    may_probe = [function.operations.are_plain for function in staged_in(terms)]
    numeraire = _growth(process) if may_probe and all(may_probe) else None
    return numeraire if numeraire and (is_traced(numeraire) or numeraire.is_needed) else None


def _in_bonds(process: Process, model: Source) -> BondNumeraire | None:
    plain = built_in(model) if isinstance(model, Model) else None
    if not isinstance(plain, BondModel):
        return None
    maturity = _latest(process.terms.payoff.last_payments(process.schedule.times))
    if (deviation := plain._discount_deviation(maturity)) is None:
        return None
    if (known := concrete(deviation)) is not None and known <= WIDE_DEVIATION:
        return None
    return _bond_for(process, plain, maturity, deviation)


@compiled
def _bond_for(process: Process, model: Model, maturity: Scalar, deviation: Scalar) -> BondNumeraire:
    """A payoff that rises with the bonds, as a receiver's does, is bounded by the longest of them.

    One that falls is bounded by cash, which is a bond that matures today.
    """
    assert isinstance(model, BondModel)
    rates = process.market.final_prices(process.schedule, 1.0)
    state = process.start(rates.shape[1]).at[: process.assets].set(rates)
    bonds = bond_prices(model, process.schedule.horizon / 2, maturity[None], rates)[0]
    rises = jnp.sum(_most_paid(process, state) * jnp.sign(bonds - jnp.median(bonds))) > 0
    maturity, is_needed = jnp.where(rises, maturity, 0), deviation > WIDE_DEVIATION
    return BondNumeraire(model=model, maturity=maturity, is_needed=is_needed)


@numpy_unless_traced
def _latest(times: EitherArray) -> Scalar:
    return namespace(times).asarray(times.max())


@compiled
def _growth(process: Process) -> Numeraire:
    """Each entry of the state is sent far out alone, and then all of them together."""
    assets, size, today = process.assets, process.size, abs(process.state_today())
    is_sent = jnp.append(jnp.eye(size, dtype=bool), jnp.ones((size, 1), bool), 1)
    states = [jnp.where(is_sent, far, 1) * today for far in _FAR] + [today / _FAR[-1]]
    amounts = _most_paid(process, jnp.concatenate(states, 1))
    (near, far, farthest), constant = amounts[:-1].reshape(len(_FAR), -1), amounts[-1]

    # Differences cancel the strike.
    powers = jnp.log((farthest - far) / (far - near)) / math.log(_FAR[-1] / _FAR[-2])
    grows = (near < far) & (farthest > (1 + _LEAST_POWER) * far) & (powers > _LEAST_POWER)
    powers = jnp.where(grows & jnp.isfinite(powers), powers, 0)
    # A payoff such as the least price grows with no price alone.
    shares = jnp.where(powers[:-1].any(), powers[:-1], jnp.arange(size) < assets)
    own, joint = powers[:-1], powers[-1] * shares / shares.sum()

    final = safe_log(process.market.final_prices(process.schedule, 1.0))
    terms = jnp.append(own[:assets, None] * final, matmul(joint[:assets], final)[None], 0)
    # Prices can be too wide even for the pilot, which then gives NaN.
    is_needed = ~(terms.std(1).max() <= WIDE_DEVIATION) & powers.any() & jnp.isfinite(constant)

    logs, nothing = safe_log(_FAR[-1] * today[:, 0]), safe_log(jnp.zeros(()))
    weights = safe_log(farthest) - jnp.append(own * logs, matmul(joint, logs))
    ceilings = today[:, 0] * _CEILING ** (1 / jnp.maximum(powers.max(), 1))
    return Numeraire(
        # It stays so far above 0 that its square, in a derivative, does too.
        constant=jnp.where(is_needed, jnp.maximum(constant, jnp.exp(nothing / 2)), 1),
        log_weights=jnp.where(is_needed & (powers > 0), weights, nothing),
        powers=is_needed * own,
        joint_powers=is_needed * joint,
        inverse_ceilings=jnp.where(is_needed & (own + joint > 0), safe_divide(1.0, ceilings), 0),
        is_needed=is_needed,
    )


def _most_paid(process: Process, state: Float[Array, "size points"]) -> Float[Array, " points"]:
    """What a state pays as it is, once its prices are remembered, or once they have come back."""
    terms, payoff, time = process.terms, process.terms.payoff, process.schedule.horizon
    prices, memory = state[: process.assets], state[process.market.size :]
    spot = process.start(state.shape[1])[: process.assets]
    updated = payoff.remember(0, time, prices, memory)
    looks = [(prices, memory)] + ([(prices, updated), (spot, updated)] if len(memory) else [])

    def size(prices: Array, memory: Array) -> Array:
        if terms.is_option:
            return payoff.amount(time, prices, memory)
        return sum(map(abs, terms.amounts(time, prices, memory)), jnp.zeros(state.shape[1]))

    amounts = jnp.stack([size(*look) for look in looks])
    survival = payoff.survival(prices)
    return amounts.max(0) if survival is None else jnp.where(survival > 0, amounts.max(0), 0)


def needs_corner_law(problem: Problem) -> EitherArray:
    """Only extrapolation needs to know of a corner, and the built-in payoffs have none."""
    terms = problem.terms
    extrapolates = terms.grids > 1 and len(problem.dates) > LEAST_STEPS_FOR_THREE_GRIDS
    if extrapolates and has_user_code(terms) and not terms.payoff.reads_every_date:
        return has_corner(stop_gradient(problem.valuation))
    return np.array(False)


@compiled
def has_corner(process: Process) -> Bool[Array, ""]:
    """Whether a payoff without memory has a jump or a concave kink, such as a cap.

    Bisection keeps the half over which it bulges most. For each halving, a smooth bulge falls to a
    quarter and a kink's only to a half.
    """
    time = process.schedule.horizon / 2

    def amount(prices: Array) -> Array:
        return amounts_on(process.terms, process.assets, time, prices)[0]

    def halve(_: Index, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        middle, reach, _ = carry
        points = middle[:, None] + reach[:, None] * jnp.linspace(-1, 1, 5)[:, None]
        amounts = amount(points)
        bulges = amounts[1:-1] - (amounts[:-2] + amounts[2:]) / 2
        return middle + reach * (bulges.argmax(0) - 1) / 2, reach / 2, bulges.max(0)

    low = process.market.final_prices(process.schedule, _SPREAD)
    high, amounts = jnp.roll(low, 1, -1), amount(low)
    start = (low + high) / 2, (high - low) / 2, jnp.zeros_like(amounts)
    *_, bulges = lax.fori_loop(0, _CORNER_BISECTIONS, halve, start)
    rounding = _ROUNDINGS * jnp.finfo(low.dtype).eps * safe_divide(abs(low).max(), low.std(1).max())
    return bulges.max() > (_LEAST_CORNER / 2**_CORNER_BISECTIONS + rounding) * amounts.max()


def may_jump(terms: Terms) -> bool:
    """Whether `payoff_jumps` could find anything."""
    return has_user_code(terms) or terms.payoff.jumps


@compiled
def payoff_jumps(process: Process) -> Scalar:
    """1 if an amount is discontinuous between neighbouring paths of prices, else 0.

    Bisection keeps the half with the larger change. A slope's change fades; a jump's stays.
    """
    terms = process.terms
    if terms.observations is not None:
        times = jnp.sort(jnp.append(process.schedule.times[1:], terms.observations))
        market = process.market
        if isinstance(market, Simulation):
            market = dataclasses.replace(market, mandatory_times=None, cuts=Cuts())
        process = dataclasses.replace(process, market=market, schedule=schedule_of(times))
    schedule = process.schedule

    def visit(memory: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        date, prices = inputs
        memory = terms.payoff.remember(date, schedule.time(date), prices, memory)
        probed = terms.probed_amounts(schedule.time(date), prices, memory)
        amounts = jnp.stack([jnp.broadcast_to(amount, _JUMP_PATHS) for amount in probed])
        return memory, jnp.where(date <= schedule.last, amounts, 0)

    def unscaled(prices: Array) -> Float[Array, "dates amounts paths"]:
        memory = process.start(_JUMP_PATHS)[process.market.size :]
        return lax.scan(visit, memory, (jnp.arange(schedule.length), prices))[1]

    prices = pilot_prices(process, _JUMP_PATHS, _SPREAD)
    amounts = unscaled(prices)
    largest = abs(amounts).max((0, 2), keepdims=True)

    def scaled(amounts: Array) -> Array:
        return safe_divide(amounts, largest).reshape(-1, _JUMP_PATHS)

    def halve(_: Index, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = ends
        middle = (low + high) / 2
        at_middle = scaled(unscaled(middle))
        is_lower = abs(at_middle - at_low).max(0) > abs(at_high - at_middle).max(0)
        halves = ((low, middle, at_low, at_middle), (middle, high, at_middle, at_high))
        return tuple(jnp.where(is_lower, *pair) for pair in zip(*halves, strict=True))

    ends = prices, jnp.roll(prices, 1, -1), scaled(amounts), scaled(jnp.roll(amounts, 1, -1))
    _, _, at_low, at_high = lax.fori_loop(0, _BISECTIONS, halve, ends)
    return (abs(at_high - at_low).max() > _LEAST_JUMP).astype(amounts.dtype)
