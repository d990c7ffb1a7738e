"""Small simulations on fixed draws that find out what kind of problem this is."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..sampling.samplers import independent_normals
from ..support.arrays import Index, Scalar, frozen, inner, product, safe_divide
from .chain import Chain, Move, cash_flow
from .recorded import RecordedChain
from .simulated import SimulatedChain
from .trajectory import first_side, run_forward

# Past this many factors a pilot cannot locate the money.
MAX_STEERED_FACTORS = 16
# Exercise is rare when the payoff's squared mean is below this share of its mean square.
_RARE = 0.07


def fixed_normals(first: Index, count: int, paths: int) -> Float[Array, "count paths"]:
    return independent_normals(jnp.zeros(2, jnp.uint32), jnp.arange(paths), first, count)


def drift_to_the_money(chain: SimulatedChain, paths: int = 4096) -> Float[Array, " factors"]:
    """The drift that makes rare exercise common; zero unless that cuts the variance.

    The pilot's paths end far wider than the model's and are weighted back. The direction is
    their payoff-weighted mean, and the length is the one with the least second moment.
    """
    factors, dates = chain.model.factors, len(chain.dates)
    extra_variance = 6 / factors**0.75
    push = extra_variance**0.5 * fixed_normals(0, factors, paths)

    def advance(carry: tuple[Array, ...], date: Array) -> tuple[tuple[Array, ...], None]:
        state, discount, best, end = carry
        shares = chain.horizon_shares(jnp.diff(chain.grid(date)))
        noise = fixed_normals(factors + date * chain.draws_per_step, chain.draws_per_step, paths)
        noise = noise.reshape(-1, factors, paths) + shares[:, None, None] * push
        move = chain.move(date, state, noise, 1)
        state, discount = move.state[:, 0], discount * first_side(move.discount)
        if (survival := chain.payoff.survival(state[: chain.assets])) is not None:
            discount *= survival
        payoff = cash_flow(chain.payoff, chain.assets, chain.dates[date], state)
        best, end = jnp.maximum(best, discount * payoff), end + product(shares, noise)
        return (state, discount, best, end), None

    start: tuple[Array, ...] = (
        chain.start(paths),
        jnp.ones(paths),
        jnp.zeros(paths),
        jnp.zeros_like(push),
    )
    (_, _, best, end), _ = lax.scan(advance, start, jnp.arange(dates))
    best = safe_divide(best, best.max())
    weights = jax.nn.softmax(-jnp.sum(end**2, 0) / 2 * extra_variance / (1 + extra_variance))
    mean = jnp.sum(weights * best)
    drifts = jnp.linspace(0, 1, 5)[:, None] * safe_divide(inner(end, weights * best), mean)
    ratios = jnp.exp(jnp.sum(drifts**2, 1, keepdims=True) / 2 - product(drifts, end))
    moments = inner(ratios, weights * best**2)
    helps = (mean**2 < _RARE * moments[0]) & (2 * moments.min() < moments[0])
    return frozen(jnp.where(helps, drifts[moments.argmin()], 0))


def payoff_jumps(chain: Chain, prices: Float[Array, "dates assets paths"]) -> Scalar:
    """1 if the payoff is discontinuous between neighbouring paths of prices, else 0.

    Bisection keeps the half with the larger change. A slope's change fades; a jump's stays.
    """

    def total(prices: Array) -> Array:
        def visit(memory: Array, date: Array) -> tuple[Array, Array]:
            memory = chain.payoff.remember(date, chain.dates[date], prices[date], memory)
            state = jnp.concatenate([prices[date], memory])
            return memory, cash_flow(chain.payoff, chain.assets, chain.dates[date], state)

        memory = chain.blank_memory(prices.shape[-1])
        return lax.scan(visit, memory, jnp.arange(len(prices)))[1]

    def halve(_: Array, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = ends
        middle = (low + high) / 2
        at_middle = total(middle)
        lower = abs(at_middle - at_low).max(0) > abs(at_high - at_middle).max(0)
        halves = ((low, middle, at_low, at_middle), (middle, high, at_middle, at_high))
        return tuple(jnp.where(lower, *pair) for pair in zip(*halves, strict=True))

    values = total(prices)
    ends = (prices, jnp.roll(prices, 1, -1), values, jnp.roll(values, 1, -1))
    _, _, at_low, at_high = lax.fori_loop(0, 24, halve, ends)
    return frozen(jnp.asarray(abs(at_high - at_low).max() > 2e-3 * values.max(), values.dtype))


def pilot_prices(chain: Chain, paths: int, spread: float) -> Float[Array, "dates assets paths"]:
    """Paths of prices, `spread` times as wide as the model's; given paths are as they are."""
    if isinstance(chain, RecordedChain):
        return chain.first_paths(paths)
    assert isinstance(chain, SimulatedChain)

    def walk(step: Index) -> Array:
        normals = fixed_normals(step * chain.draws_per_step, chain.draws_per_step, paths)
        return spread * normals.reshape(chain.substeps, -1, paths)

    def record(date: Index, move: Move) -> Array:
        return move.state[: chain.assets, 0]

    return run_forward(chain, record, chain.start(paths), walk, steps=len(chain.dates))


def scattered_prices(chain: Chain, spread: float) -> Float[Array, "assets paths"]:
    """Prices as far apart as on the last date, times `spread`, from a single step."""
    if isinstance(chain, SimulatedChain):
        return chain.scattered_prices(1.0, spread * fixed_normals(0, chain.model.factors, 1024))
    return pilot_prices(chain, 1024, spread)[-1]
