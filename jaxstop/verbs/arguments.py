"""What all the verbs do with their arguments."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import TypeVar

import numpy as np

from ..backend.compilation import compiling_ahead
from ..backend.given_device import on_given_device
from ..contracts.contract import Contract
from ..models.model import PriceSource
from ..monte_carlo.request import Request
from ..results.bounds import Bounds
from ..results.exposure import Exposure
from ..results.greeks import Greeks
from ..results.policy import Policy
from ..results.price import Price
from ..support.checks import require_type
from ..support.settings import Arguments, with_usual_promotion
from ..support.types import Numbers

Outcome = TypeVar("Outcome", Policy, Price, Bounds, Greeks, Exposure)


def verb(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Compile ahead, and warn of the doubts that the result carries."""
    run = with_usual_promotion(on_given_device(compiling_ahead(function)))

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        result = run(*arguments, **options)
        result.status.warn()
        return result

    return wrapper


def _requests(
    model: object, contract: Contract | Sequence[Contract], *options: object
) -> list[Request]:
    if isinstance(contract, Sequence):
        return Request.each(model, contract, *options)
    return [Request.of(model, contract, *options)]


def as_book(contracts: Contract | Iterable[Contract]) -> Contract | list[Contract]:
    """One contract as it is, and any ordered collection of them, such as a column, as a list."""
    if isinstance(contracts, Contract):
        return contracts
    if isinstance(contracts, PriceSource):
        raise ValueError("model must be given first, and then the contract.")
    if isinstance(contracts, Mapping | Set | str) or not isinstance(contracts, Iterable):
        raise ValueError(
            f"contract must be a contract such as Bermudan, or a list; got {contracts!r}."
        )
    book = list(contracts)
    if not book:
        raise ValueError("The list of contracts is empty; give at least one.")
    for number, contract in enumerate(book):
        require_type(f"contract {number} of the list", contract, Contract, "a contract")
    return book


def in_order_of(contracts: object, column: Numbers) -> Numbers:
    """If both are pandas columns with the same labels, match them by label and not by place."""
    labels, own = (
        getattr(x, "index", None) if hasattr(x, "loc") else None for x in (contracts, column)
    )
    if labels is None or own is None or not own.is_unique or set(labels) != set(own):
        return column
    return np.asarray(column)[own.get_indexer(labels)]
