"""Place a jump in a user's function where it lies between two prices of a lattice.

A sum over the prices puts it halfway. Its margin shows where it is, and so gives the derivative in
a barrier or a digital's strike too.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.comparisons import flipped, jumping_functions, measured, sites_of
from ..backend.fusion import in_memory
from ..backend.rows import row_sum
from ..contracts.terms import Modes, Terms
from ..payoffs.payoff import Prices
from ..support.arrays import stop_gradient
from ..support.derivatives import only_derivative
from ..support.maths import clip, safe_divide

Rows: TypeAlias = Float[Array, "rows prices"]
# It calls each of the user's functions in some terms, on these prices and in these modes.
Replay: TypeAlias = Callable[[Terms, Prices, Modes], object]

# A margin that changes this many times as much over one gap as over those beside it jumps itself.
_ABRUPT = 4


class Jumps(NamedTuple):
    """For each site, mode and gap between two neighbouring prices."""

    crosses: Float[Array, "sites modes gaps"]  # 1 where the margin changes sign, and else 0
    places: Float[Array, "sites modes gaps"]  # as a share of the gap

    @property
    def is_in_gap(self) -> Bool[Array, "modes gaps"]:
        return row_sum(self.crosses) > 0

    @property
    def place(self) -> Float[Array, "modes gaps"]:
        """Jumps in one gap are taken for one."""
        return safe_divide(row_sum(self.places), row_sum(self.crosses))

    def missed(self, values: Rows) -> Rows:
        """What to add to the values, so that their sum against a smooth density is right."""
        fall = jnp.where(self.is_in_gap, values[:, :-1] - values[:, 1:], 0)
        return _on_both_sides(fall * (self.place - 0.5), fall * (self.place**2 - 0.25) / 2)

    def parting(self, values_under: Callable[[Terms], Rows], terms: Terms) -> Rows:
        """Zeros, with the derivative that moving the jumps of one gap apart adds to `missed`."""
        terms, sites = stop_gradient(terms), jnp.arange(len(self.crosses))
        changes = values_under(terms) - jax.vmap(lambda n: values_under(flipped(terms, n)))(sites)
        falls = self.crosses * stop_gradient(changes[..., :-1] - changes[..., 1:]) / 2
        total = row_sum(falls * (self.places - self.place))
        return only_derivative(_on_both_sides(total, total / 2))


def _on_both_sides(total: Array, on_right: Array) -> Rows:
    on_left, on_right = in_memory((total - on_right, on_right))
    padded = jnp.pad(on_left, ((0, 0), (0, 1))), jnp.pad(on_right, ((0, 0), (1, 0)))
    return jnp.add(*in_memory(padded))


def jumps_among(terms: Terms, prices: Float[Array, " prices"], replay: Replay) -> Jumps | None:
    modes = jnp.arange(terms.modes if terms.functions_read_modes else 1, dtype=jnp.int32)[:, None]
    by_mode, functions = (
        jnp.broadcast_to(prices, (1, len(modes), len(prices))),
        jumping_functions(terms),
    )
    found = measured(lambda own: replay(own, by_mode, modes), terms)[1] if functions else []
    if not any(found):
        return None
    parts = []
    for function, margins in zip(functions, found, strict=True):
        nowhere = jnp.zeros((len(sites_of(function).sides), len(modes), len(prices) - 1))
        parts.append(Jumps(nowhere, nowhere) if margins is None else _located(*margins))
    return Jumps(*in_memory([jnp.concatenate(x) for x in zip(*in_memory(parts), strict=True)]))


def _located(margins: Array, matter: Array) -> Jumps:
    """Their first axis has a function's calls."""
    padded = jnp.concatenate([margins[..., :1], margins, margins[..., -1:]], -1)
    before, left, right, after = (padded[..., n : n + margins.shape[-1] - 1] for n in range(4))
    is_gradual = abs(right - left) <= _ABRUPT * jnp.maximum(abs(left - before), abs(after - right))
    crosses = (
        (jnp.sign(left) != jnp.sign(right)) & is_gradual & (matter[..., :-1] | matter[..., 1:])
    )
    # A margin that rests at 0 may have left it anywhere in the gap.
    left, right = (
        jnp.where(left == 0, 2 * right - after, left),
        jnp.where(right == 0, 2 * left - before, right),
    )
    places = safe_divide(jnp.where(crosses, left, 0), jnp.where(crosses, left - right, 0))
    calls = row_sum(crosses.astype(places.dtype))
    return Jumps(jnp.minimum(calls, 1), safe_divide(row_sum(clip(places, -1, 2)), calls))
