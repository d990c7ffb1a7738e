"""From a netting set's value on every path to its exposure, with errors."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Float

from ...backend.chunks import Chunks
from ...results.estimate import Estimate
from ...results.exposure import ErrorSources
from ...results.status import Status
from ...support.arrays import namespace
from ...support.host import numpy_unless_traced
from ...support.maths import safe_divide
from ...support.types import EitherArray
from ..path_sums import from_replicates
from .netting_set import Valued

# A quantile's derivative is read off the paths within this share of its tail, on either side.
_QUANTILE_BAND = 0.2
# Fitted values are in doubt if they miss the cash by this many errors, and this share of the peak.
_ERRORS, _SHARE_OF_PEAK = 5.0, 0.01
_ROUNDING = 1e-6

_FAILURE = "a payoff, the state or a fitted value was NaN or infinite on some path"
_DOUBT = (
    "the fitted values do not average to the cash that follows them: give a method with more "
    "paths or better features, or give an American more steps"
)

ByPath = Float[EitherArray, "chunks times paths"]


class Band(eqx.Module):
    """The values near each time's quantile, through which a smooth step rises from 0 to 1."""

    centre: Float[EitherArray, "..."]
    width: Float[EitherArray, "..."]

    def rise(self, values: EitherArray) -> EitherArray:
        """In units of the width."""
        place = self._place(values)
        return 0.75 * place - 0.25 * place**3

    def slope(self, values: EitherArray) -> EitherArray:
        return 0.75 * (1 - self._place(values) ** 2)

    def _place(self, values: EitherArray) -> EitherArray:
        return namespace(self, values).clip((values - self.centre) / self.width, -1, 1)


class Profiles(NamedTuple):
    figures: list[Estimate]  # the expected positive and negative exposure, and the potential one
    errors: dict[str, ErrorSources]  # of the first two
    status: Status
    # For derivatives: the quantile's band at each time, and the total of its slope over the paths.
    band: Band
    density: Float[EitherArray, " times"]


@numpy_unless_traced
def profiles_of(
    found: Valued,
    misses: Float[EitherArray, "chunks times"],
    quantile: EitherArray,
    given: Status,
    chunks: Chunks,
) -> Profiles:
    """`misses` are the totals of the fitted values less the cash that follows them."""
    xp = namespace(found, quantile)
    values, discounts = (_by_replicate(x, chunks) for x in (found.exposures, found.discounts))
    miss = from_replicates(_by_replicate(misses[..., None], chunks).sum(-1), chunks)
    sums = [(discounts * f(values, 0)).sum(-1) for f in (xp.maximum, xp.minimum)]
    means = [from_replicates(own, chunks) for own in sums]
    potential, band = _quantile(xp.maximum(values, 0), quantile, chunks)

    # The fit's error is shared out between the signs by their paths.
    above, below = (x.mean((0, 2), values.dtype) for x in (values > 0, values < 0))
    in_money_of_its_time = safe_divide(1.0 * (potential.value > 0), discounts.mean((0, 2)))
    shares = safe_divide(above, above + below), safe_divide(below, above + below)
    biases = [share * miss.value for share in (*shares, in_money_of_its_time)]
    figures = [
        Estimate(figure.value, xp.hypot(figure.stderr, bias))
        for figure, bias in zip([*means, potential], biases, strict=True)
    ]
    errors = {
        "expected_positive": ErrorSources.of(sums[0], chunks.paths, biases[0]),
        "expected_negative": ErrorSources.of(sums[1], chunks.paths, biases[1]),
    }
    least = xp.maximum(
        _ERRORS * miss.stderr, _SHARE_OF_PEAK * (means[0].value - means[1].value).max()
    )
    is_finite = xp.isfinite(sums[0] + sums[1]).all() & xp.isfinite(found.values).all()
    status = given | Status.flagging({_FAILURE: ~is_finite})
    status = status.doubting({_DOUBT: (abs(miss.value) > least).any()})
    band = Band(band.centre[:, None], band.width[:, None])
    return Profiles(status.guard(figures), errors, status, band, band.slope(values).sum((0, 2)))


def _by_replicate(stored: ByPath, chunks: Chunks) -> Float[EitherArray, "replicates times paths"]:
    """Chunks take the replicates in turn. Any that are left only fill a mesh."""
    used = stored[: chunks.per_replicate * chunks.replicates]
    rounds = used.reshape(-1, chunks.replicates, *stored.shape[1:])
    return rounds.transpose(1, 2, 0, 3).reshape(chunks.replicates, stored.shape[1], -1)


def _quantile(values: EitherArray, level: EitherArray, chunks: Chunks) -> tuple[Estimate, Band]:
    xp = namespace(values, level)
    levels = level + _QUANTILE_BAND * xp.minimum(level, 1 - level) * xp.array([-1, 0, 1])
    low, centre, high = xp.quantile(values, levels, axis=(0, 2))
    by_replicate = xp.quantile(values, level, axis=2) * (chunks.paths / chunks.replicates)
    # All paths may have one value, as they do today.
    width = (high - low) / 2 + _ROUNDING * centre + xp.finfo(values.dtype).tiny ** 0.5
    return Estimate(centre, from_replicates(by_replicate, chunks).stderr), Band(centre, width)


@numpy_unless_traced
def by_path(found: Valued, chunks: Chunks, status: Status) -> Valued:
    """With a row for each path, and the values at the times that were asked for."""

    def rows(stored: ByPath) -> EitherArray:
        by_replicate = _by_replicate(stored[:, : found.discounts.shape[1]], chunks)
        return status.guard(by_replicate.swapaxes(1, 2).reshape(chunks.paths, -1))

    return jax.tree.map(rows, found)
