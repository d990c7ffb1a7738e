"""The one public function for QuantLib's objects."""

from collections.abc import Iterable
from typing import Protocol, runtime_checkable

from ..contracts.contract import Contract
from ..market.curve import Curve
from ..market.dates import CalendarDate
from ..market.volatility_surface import VolatilitySurface
from ..support.types import Numbers


@runtime_checkable
class QuantLibObject(Protocol):
    thisown: bool


def from_quantlib(
    source: QuantLibObject,
    *,
    expiries: Iterable[CalendarDate] | None = None,
    strikes: Numbers | None = None,
) -> Curve | VolatilitySurface | Contract:
    """A copy of one of QuantLib's curves, surfaces, swaps or swaptions, as it stands today.

    Today is QuantLib's evaluation date, and times are actual days from then over 365. A swap brings
    its past fixings but no curve, so give the model its `rate` and its `projection`. What cannot
    be carried over raises a `ValueError` that names it.

    **Arguments:**

    - `source`: a yield curve or a Black volatility surface, or a handle of one; a swap; or a
      European or Bermudan swaption.
    - `expiries`, `strikes`: for a surface, the dates and the strikes at which to read it. By
      default they are its own where those can be told, and further ones between them.

    **Returns:** a `Curve` of forward rates, a `VolatilitySurface` or a contract. Volatilities that
    have no strikes give a `Curve`, for `BlackScholes`.

    >>> import QuantLib as ql
    >>> flat = ql.FlatForward(0, ql.NullCalendar(), 0.03, ql.Actual365Fixed())
    >>> print(f"{from_quantlib(flat)(5):.4f}")
    0.0300
    """
    if not any(kind.__module__.startswith("QuantLib") for kind in type(source).__mro__):
        raise ValueError(f"source must be one of QuantLib's objects; got {source!r}.")
    import QuantLib as ql

    from . import swaps, term_structures

    try:
        if isinstance(source, ql.BlackVolTermStructure | ql.BlackVolTermStructureHandle):
            return term_structures.volatilities(source, expiries, strikes)
        if expiries is not None or strikes is not None:
            raise ValueError("expiries and strikes are only for a volatility surface.")
        if isinstance(source, ql.YieldTermStructure | ql.YieldTermStructureHandle):
            return term_structures.yield_curve(source)
        if isinstance(source, ql.Swap):
            return swaps.swap(source)
        if isinstance(source, ql.Swaption | ql.NonstandardSwaption):
            return swaps.swaption(source)
    except RuntimeError as error:
        raise ValueError(f"QuantLib cannot read this {type(source).__name__}: {error}") from error
    raise ValueError(
        f"A {type(source).__name__} cannot be carried over. from_quantlib takes a yield curve, a "
        "Black volatility surface, a swap or a swaption."
    )
