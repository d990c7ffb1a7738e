"""What `price` and `greeks` do without a key, if the lattice is not named as the method."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..backend.compilation import compiled
from ..backend.loops import padded_length
from ..contracts.bermudan import Bermudan
from ..contracts.contract import Book, Contract
from ..contracts.european import European
from ..contracts.seasoned import Seasoned
from ..lattice.engine import LatticeEngine, total_of
from ..models.heston import Heston
from ..models.model import Model
from ..models.price_source import PriceSource
from ..models.staged import built_in
from ..payoffs.vanilla import Call, Put
from ..results.estimate import Estimate
from ..results.greeks import Greeks
from ..results.price import Price
from ..results.status import Status
from ..support.arrays import namespace, real, stop_gradient, with_array_leaves
from ..support.checks import NON_NEGATIVE, Condition, in_years, within
from ..support.host import entries_of, numpy_unless_traced, resized
from ..support.types import TIME_ROUNDING, EitherArray, Scalar
from .integral import COARSE, FINE, Option, Rule, value

# Rounding adds so many roundings of the spot to a price's error, and of another figure to its own.
_ROUNDINGS = 4
# An error is in doubt if it passes this share of the price, and this share of the spot.
_SHARE_OF_PRICE, _SHARE_OF_SPOT = 5e-3, 1e-5
_DOUBT = "the Fourier integral has not settled: pass a key to price by Monte Carlo"
_FAILURE = "the Fourier integral was NaN or infinite"


class FourierOrLattice(LatticeEngine):
    def price(
        self, model: PriceSource, book: Book, positions: Array, volatilities: Array | None
    ) -> Price:
        if (options := _options(model, book)) is None:
            return super().price(model, book, positions, volatilities)
        assert isinstance(model, Heston)
        figures, status = _found(_price, model, options, book)
        price, premium = figures["price"], figures["premium"]
        total = None if isinstance(book, Contract) else total_of(price, positions)
        return Price(price.value, price.stderr, price, premium, None, None, status, total)

    def greeks(
        self, model: Model, book: Book, positions: Array, volatilities: Array | None
    ) -> Greeks:
        if (options := _options(model, book)) is None:
            return super().greeks(model, book, positions, volatilities)
        assert isinstance(model, Heston)
        figures, status = _found(_greeks, model, options, book)
        found = Greeks(**figures, policy=None, status=status)
        if isinstance(book, Contract):
            return found
        return dataclasses.replace(found, total=total_of(found, positions))


def _options(model: PriceSource, book: Book) -> Option | None:
    """With an entry for each contract; or None unless all are calls and puts under `Heston`."""
    if not (isinstance(model, Heston) and model.assets == 1 and built_in(model) is not None):
        return None
    rows = []
    for contract in [book] if isinstance(book, Contract) else book:
        if isinstance(contract, Seasoned):
            contract = European(Put(0), 0) if contract.is_over else contract.remainder
        if not isinstance(contract, European | Bermudan):
            return None
        payoff = contract.payoff
        times = contract.maturity if isinstance(contract, European) else contract.dates
        if np.size(times) > 1 or not isinstance(payoff, Call | Put) or not payoff.is_smooth:
            return None
        rows.append((payoff.strike, payoff.sign, times))
    return _as_columns(with_array_leaves(rows))


@numpy_unless_traced
def _as_columns(rows: list[tuple]) -> Option:
    xp = namespace(rows)
    columns = zip(*rows, strict=True)
    return Option(*(xp.concatenate([xp.ravel(xp.asarray(x, real())) for x in c]) for c in columns))


def _found(
    figures: PyTree, model: Heston, options: Option, book: Book
) -> tuple[dict[str, PyTree], Status]:
    model, count = with_array_leaves(model._calibrated()), len(options.strike)
    terms = within("strike", options.strike), within("maturity", options.maturity, NON_NEGATIVE)
    given = Status.of([*model.conditions(), *terms, *_no_dividends(model, options.maturity)])
    given = given.expecting(model._expectations())
    found = _each(figures, model, resized(options, padded_length(count)), given)
    return entries_of(found, 0 if isinstance(book, Contract) else np.arange(count))


def _no_dividends(model: Heston, maturities: Array) -> list[Condition]:
    if (dividends := model.cash_dividends) is None:
        return []

    def all_later(xp: PyTree, times: EitherArray, amounts: EitherArray, ends: EitherArray) -> Array:
        return xp.all((times * (1 - TIME_ROUNDING) > ends.max()) | (amounts.ravel() == 0))

    demand = (
        "Fourier integration cannot price a cash dividend before maturity. Pass a key, such as "
        "key=jax.random.key(0), to price by Monte Carlo, or give a dividend_yield"
    )
    return [Condition(demand, all_later, (dividends.times, dividends.amounts, maturities))]


@compiled
def _each(figures: PyTree, model: Heston, options: Option, given: Status) -> PyTree:
    def one(option: Option) -> tuple[dict[str, PyTree], Status]:
        fine, coarse = (figures(model, option, rule) for rule in (FINE, COARSE))
        found, spot = jax.tree.map(_with_error, fine, stop_gradient(coarse)), model.spot.sum()
        price = found["price"] = _with_error(fine["price"], coarse["price"], spot)
        is_settled = price.stderr <= _SHARE_OF_PRICE * price.value + _SHARE_OF_SPOT * spot
        status = given | Status.flagging({_FAILURE: ~jnp.isfinite(price.value)})
        status = status.expecting([in_years("the contract's dates", option.maturity)])
        return status.guard(found), status.doubting({_DOUBT: status.ok & ~is_settled})

    return jax.vmap(one)(options)


def _with_error(best: Array, coarser: Array, cancelled: Array | float = 0.0) -> Estimate:
    rounding = _ROUNDINGS * np.finfo(real()).eps * (abs(best) + cancelled)
    return Estimate(best, stop_gradient(abs(best - coarser) + rounding))


def _price(model: Heston, option: Option, rule: Rule) -> dict[str, PyTree]:
    return {"price": value(model, option, jnp.zeros(()), rule), "premium": jnp.zeros(())}


def _greeks(model: Heston, option: Option, rule: Rule) -> dict[str, PyTree]:
    def worth(inputs: tuple[Heston, Scalar]) -> Scalar:
        return value(inputs[0], option, inputs[1], rule)

    def at_spot(spot: Array) -> Scalar:
        return worth((eqx.tree_at(lambda own: own.spot, model, spot), jnp.zeros(())))

    price, (slopes, theta) = eqx.filter_value_and_grad(worth)((model, jnp.zeros(())))
    vega, rho = model._vega_and_rho(slopes)
    first_order = {"delta": slopes.spot, "vega": vega, "rho": rho, "theta": theta}
    gamma = jax.jacfwd(jax.jacfwd(at_spot))(model.spot)
    return {"price": price, "gamma": gamma, "sensitivities": slopes, **first_order}
