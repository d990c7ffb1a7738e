"""What all the verbs do with their arguments."""

import functools
from collections.abc import Callable, Iterable, Mapping, Set

import numpy as np
from jaxtyping import Array, Float, PyTree

from ..backend.executables import compiling_ahead
from ..backend.given_device import on_given_device
from ..contracts.contract import Book, Contract
from ..models.price_source import PriceSource
from ..support.arrays import as_array
from ..support.checks import enforce, require_type, within
from ..support.settings import Arguments, Result, with_usual_promotion
from ..support.types import Numbers


def verb(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run on the arguments' device, compile ahead, and warn of the doubts that a result carries."""
    run = with_usual_promotion(on_given_device(compiling_ahead(function)))

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        result: PyTree = run(*arguments, **options)
        for part in result if isinstance(result, list) else [result]:
            part.status.warn()
        return result

    return labelling(wrapper)


def labelling(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """If the second argument is a pandas column of contracts, the result keeps its labels."""

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        result: PyTree = function(*arguments, **options)
        book = options.get("contract", options.get("contracts", next(iter(arguments[1:]), None)))
        if (labels := _labels_of(book)) is None or isinstance(result, list):
            return result
        return result._with_labels(tuple(labels))

    return wrapper


def _labels_of(column: object) -> PyTree:
    return getattr(column, "index", None) if hasattr(column, "loc") else None


def as_book(contracts: Contract | Iterable[Contract]) -> Book:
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
    labels, own = _labels_of(contracts), _labels_of(column)
    if labels is None or own is None or not own.is_unique or set(labels) != set(own):
        return column
    return np.asarray(column)[own.get_indexer(labels)]


def as_positions(positions: Numbers, contracts: object, count: int) -> Float[Array, "..."]:
    """How many of each of a book's contracts are held."""
    sizes = as_array("positions", in_order_of(contracts, positions), 1)
    if sizes.shape not in ((), (count,)):
        raise ValueError(
            f"positions must be one number, or one for each of the {count} contracts; got "
            f"{len(sizes)}."
        )
    enforce([within("positions", sizes)])
    return sizes


def book_and_positions(
    contracts: Contract | Iterable[Contract], positions: Numbers | None
) -> tuple[Book, Float[Array, "..."]]:
    book = as_book(contracts)
    if isinstance(book, Contract) and positions is not None:
        raise ValueError("positions weight the total of a book, so give the contract in a list.")
    count = 1 if isinstance(book, Contract) else len(book)
    return book, as_positions(1.0 if positions is None else positions, contracts, count)
