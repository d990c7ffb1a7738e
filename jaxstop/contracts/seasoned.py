"""A contract that has been running for some time."""

import dataclasses

import equinox as eqx
import jax

from ..market.past import Fixings, Past
from ..models.price_source import PriceSource
from ..support.checks import require_type
from ..support.forwarding import forwarded
from ..support.settings import with_usual_promotion
from ..support.types import Numbers
from .contract import Contract
from .on import On
from .sheets.clauses import Pay
from .sheets.term_sheet import TermSheet
from .swaps.bermudan_swaption import Swaption
from .swaps.swap import AgreedSwap


class Seasoned(Contract):
    """What is left of a contract, in times from today. An earlier policy still serves it."""

    remainder: Contract
    is_over: bool = eqx.field(static=True)
    age: float = eqx.field(static=True)
    assets: int | None = eqx.field(static=True)  # as many as the fixings had, if those were prices
    columns: tuple[str, ...] = eqx.field(static=True, default=())  # their names, if they had any

    schedule = forwarded("remainder.schedule")
    terms = forwarded("remainder.terms")
    delivery = forwarded("remainder.delivery")
    expectations = forwarded("remainder.expectations")
    has_jump_dates = forwarded("remainder.has_jump_dates")
    date_speeds = forwarded("remainder.date_speeds")
    _has_one_shape = forwarded("remainder._has_one_shape")

    def sized_for(self, model: PriceSource) -> Contract:
        self.check_assets(model.assets)
        return dataclasses.replace(self, remainder=self.remainder.sized_for(model))

    def check_assets(self, assets: int) -> None:
        if self.assets not in (None, assets):
            raise ValueError(
                f"fixings must have a column for each of the model's {assets} assets; got "
                f"{self.assets}."
            )

    def refined(self) -> Contract:
        refined = self.remainder.refined()
        return self if refined is self.remainder else dataclasses.replace(self, remainder=refined)

    def __repr__(self) -> str:
        return "Seasoned: nothing is left" if self.is_over else f"Seasoned: {self.remainder!r}"


def remainder_of(contract: Contract) -> Contract:
    return contract.remainder if isinstance(contract, Seasoned) else contract


def age_of(contract: Contract) -> float:
    return contract.age if isinstance(contract, Seasoned) else 0.0


@with_usual_promotion
def seasoned(contract: Contract, elapsed: Numbers, fixings: Fixings | None = None) -> Contract:
    """A contract as it stands some time after its start, to be priced in today's market.

    What was due before today is replayed on the fixings. Its cash is dropped, unless it was set to
    be paid today or later, and no right was used. What is due today is still to come, and sees the
    spot. Your own functions still get times from the contract's start, while the model's times and
    those of the results count from today.

    **Arguments:**

    - `contract`: any contract.
    - `elapsed`: the years from its time 0 to today. It is fixed outside `jit`, `vmap` and `grad`.
    - `fixings`: past prices, as `(times, values)` with a column for each asset, or as a pandas
      Series or DataFrame that is indexed by time. The times are in years from the contract's start.
      For a `Swap` the values are the floating rates, at the starts of their periods. A fixing that
      is needed and missing is an error. What is watched all the time is tested on those given.
      For a `Hybrid`, name the columns after the parts, or give the values as a dictionary by part.

    **Returns:** a contract. It is worth 0 if it has ended or run out.

    >>> import jaxstop as js
    >>> asian = js.Bermudan(js.RunningAverage(js.Put(100)), dates=[0.25, 0.5, 0.75, 1.0])
    >>> today = seasoned(asian, elapsed=0.6, fixings=([0.25, 0.5], [97.0, 94.5]))
    """
    require_type("contract", contract, Contract, "a contract such as Bermudan")
    if isinstance(contract, On):
        return On(contract.names, _seasoned(contract.contract, elapsed, fixings, contract.names))
    return _seasoned(contract, elapsed, fixings, ())


def _seasoned(
    contract: Contract, elapsed: Numbers, fixings: Fixings | None, parts: tuple[str, ...]
) -> Seasoned:
    earlier = contract if isinstance(contract, Seasoned) else Seasoned(contract, False, 0.0, None)
    if earlier.age and fixings is not None:
        raise ValueError(
            "This contract is seasoned already, so its fixings could count from either start. "
            "Season the original contract, with all the time that has elapsed and all its fixings."
        )
    # The past stays in view under `jit`, as far as it is made of known numbers.
    with jax.ensure_compile_time_eval():
        past = Past.of(elapsed, fixings)
        past = past.of_parts(list(parts)) if parts else past
        remainder = earlier.remainder._after(past)
    are_prices = len(past.times) and not isinstance(earlier.remainder, AgreedSwap | Swaption)
    return Seasoned(
        TermSheet(Pay(0, 0)) if remainder is None else remainder,
        is_over=remainder is None or earlier.is_over,
        age=earlier.age + past.elapsed,
        assets=past.values.shape[1] if are_prices else earlier.assets,
        columns=parts or tuple(past.columns) or earlier.columns,
    )
