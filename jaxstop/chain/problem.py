"""A model and a contract, checked against each other."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..contracts.contract import Contract, Rights
from ..models.model import Model
from ..models.recorded import Paths
from ..support.arrays import Scalar, known, with_array_leaves
from ..support.checks import Condition, enforce, require_type
from .chain import Chain
from .recorded import RecordedChain
from .simulated import SimulatedChain

MAX_MODES = 1024

# The number of sub-steps is fixed when a program is compiled. Where jit hides what it depends
# on, these stand in, and a step more than _STEP_TOLERANCE times too long fails the status.
_ASSUMED_YEARS = 2.0
_ASSUMED_MAX_STEP = 0.25
_STEP_TOLERANCE = 4.0


class Problem(eqx.Module):
    model: Model | Paths
    contract: Contract
    divisions: int = eqx.field(static=True, default=1)
    breaks: int = eqx.field(static=True, default=0)

    @staticmethod
    def of(model: Any, contract: Any) -> "Problem":
        require_type("model", model, Model | Paths, "a model such as BlackScholes")
        require_type("contract", contract, Contract, "a contract such as Bermudan")
        model, contract = with_array_leaves((model, contract))
        contract = contract._sized_for(model)
        if isinstance(model, Paths):
            problem = Problem(model, contract)
        else:
            dates, made_dates = contract._dates_under(model), contract._market_times(model)
            # Told by identity, since jit hides their values.
            breaks = [times for times in model._breaks() if times is not made_dates]
            problem = Problem(model, contract, _divisions(model, dates), _breaks(breaks, dates))
        enforce(problem.conditions())
        return problem

    @property
    def dates(self) -> Array:
        return self.contract._dates_under(self.model)

    @property
    def rights(self) -> Rights:
        return self.contract._rights_under(self.model)

    def conditions(self) -> Iterator[Condition]:
        yield from self.model.conditions()
        yield from self.contract.conditions()
        dates = self.dates
        if isinstance(self.model, Paths):
            yield Condition(
                "dates must all be among the times of the given paths (for an American, today and "
                "its maturity, which under jit must be the last of them)",
                lambda xp, dates, times: xp.all(
                    abs(dates[:, None] - times).min(1) <= 1e-6 * times[-1]
                ),
                (dates, self.model.times),
            )
        elif self.model.max_step is not None:
            yield Condition(
                "dates are too far apart for the sub-steps chosen under jit: let the jitted "
                "function close over the contract, so that its dates are known",
                lambda xp, dates, step: (
                    xp.diff(dates, prepend=0).max() <= _STEP_TOLERANCE * self.divisions * step
                ),
                (dates, self.model.max_step),
            )

    def chain(
        self, drift: Array | None = None, today: Scalar | None = None, fitting: bool = False
    ) -> Chain:
        if not isinstance(self.model, Paths):
            return self.simulated_chain(drift, today)
        first_row = 0 if fitting else self.model.fitting_paths
        return RecordedChain(*self._terms(self.dates), self.model, first_row)

    def simulated_chain(
        self, drift: Array | None = None, today: Scalar | None = None
    ) -> SimulatedChain:
        assert isinstance(self.model, Model)
        if today is None:
            today, dates = jnp.zeros(()), self.dates
        else:
            dates = self.dates + today * self.contract._pace_under(self.model)
        mixer = self.model._mixer()
        return SimulatedChain(
            *self._terms(dates), self.model, mixer, today, drift, self.divisions, self.breaks
        )

    def _terms(self, dates: Array) -> tuple[Any, Any, Array, int]:
        payoff, rights = self.contract._payoff_under(self.model), self.rights
        payoff.check_assets(self.model.assets)
        if rights.modes > MAX_MODES:
            raise ValueError(
                f"The contract's rights and waits make {rights.modes} positions to track, past "
                f"the limit of {MAX_MODES}. Use fewer rights or dates, and make it outside jit."
            )
        return payoff, rights, dates, self.model.assets


def _divisions(model: Model, schedule: Array) -> int:
    if model.max_step is None:
        return 1
    dates, step = known(schedule), known(model.max_step)
    longest = _ASSUMED_YEARS / len(schedule) if dates is None else np.diff(dates, prepend=0).max()
    needed = float(longest / (_ASSUMED_MAX_STEP if step is None else step))
    return max(1, math.ceil(needed - 1e-3)) if math.isfinite(needed) else 1


def _breaks(breaks: list[Array], schedule: Array) -> int:
    """The most breaks between two dates; all of them if jit hides where they fall."""
    dates, visible = known(schedule), [x for x in map(known, breaks) if x is not None]
    if dates is None or not visible or len(visible) < len(breaks):
        return sum(len(times) for times in breaks)
    times, edges = np.concatenate(visible)[:, None], np.append(0, dates)
    return int(((times > edges[:-1]) & (times < edges[1:])).sum(0).max())
