"""Pictures of a policy. Where its fit had next to no paths they are hatched and faded."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from ..results.policy import Answers, Policy
from ..support.types import Count, Numbers
from .canvas import BLUE, DATE_LABEL, GREY, NEVER, ORANGE, PRICE_LABEL, axes, cells, note, single

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_DIFFERENCE = "#3d8b5f"
_UNSEEN = "few or no paths"


def plot_exercise_boundary(
    policy: Policy,
    *,
    limits: Numbers | None = None,
    rights: Count | None = None,
    level: Numbers | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where a policy exercises, by date.

    It is faded where the fit had next to no paths, and decisions are arbitrary.

    **Arguments:**

    - `policy`: one whose state is one price.
    - `limits`: the lowest and the highest price to show. By default where the paths lie.
    - `rights`, `level`: what is held, as for `Policy.continuation_value`.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    policy, ax = _checked(policy, 1), axes(ax)
    prices, dates = np.linspace(*_limits(policy, limits), 600), np.asarray(policy.dates)
    answers = [policy._query(date, prices, rights, level) for date in range(len(dates))]
    stops = np.array([own.acts for own in answers])
    is_seen = np.array([_is_founded(policy, own) for own in answers])
    starts, widths = cells(dates)
    for start, width, acts, seen in zip(starts, widths, stops, is_seen, strict=True):
        for span in _spans(prices, acts):
            ax.broken_barh([(start, width)], span, color=ORANGE, alpha=0.3, linewidth=0)
        for span in _spans(prices, ~seen):
            _veil(ax.broken_barh([(start, width)], span))
    when, where = np.nonzero(np.diff(stops) & is_seen[:, 1:])
    ax.plot(dates[when], prices[where], ".", color=ORANGE)
    if (strike := _strike(policy)) is not None:
        ax.axhline(strike, color=GREY, linestyle=":", label="strike", zorder=4)
    ax.fill([], [], color=ORANGE, alpha=0.3, linewidth=0, label="exercise")
    ax.fill([], [], facecolor="white", edgecolor=GREY, linewidth=0.5, label="hold")
    if not is_seen.all():
        _veil(ax.fill([], [], label=_UNSEEN)[0])
    if not stops[:-1].any():
        note(ax, NEVER)
    end = starts[-1] + widths[-1]
    ax.set(xlabel=DATE_LABEL, ylabel=PRICE_LABEL, xlim=(0, end), ylim=prices[[0, -1]])
    ax.legend(loc="upper left" if stops[:, 0].any() else "lower left", ncols=2, fontsize="small")
    return ax


def plot_exercise_region(
    policy: Policy,
    date: int,
    *,
    limits: Numbers | None = None,
    rights: Count | None = None,
    level: Numbers | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where a policy on two assets exercises, on one date.

    **Arguments:**

    - `policy`: one whose state is two prices.
    - `date`: an index into the policy's dates.
    - `limits`: the lowest and the highest price to show. By default where the paths lie.
    - `rights`, `level`: what is held, as for `Policy.continuation_value`.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    policy, ax = _checked(policy, 2), axes(ax)
    prices = np.linspace(*_limits(policy, limits), 300)
    answers = policy._query(date, np.stack(np.meshgrid(prices, prices), -1), rights, level)
    stops, is_seen = np.asarray(answers.acts), _is_founded(policy, answers)
    ax.contourf(prices, prices, stops, levels=[0.5, 1.5], colors=[ORANGE], alpha=0.3)
    if stops.any() and not stops.all():
        ax.contour(prices, prices, stops, levels=[0.5], colors=[ORANGE])
    if not is_seen.all():
        _veil(ax.contourf(prices, prices, ~is_seen, levels=[0.5, 1.5], colors="white"))
    if not stops.any():
        note(ax, "Not exercised on this date")
    title = f"Exercise where shaded, at t = {float(policy.dates[date]):.3g}"
    ax.set(xlabel="first asset's price", ylabel="second asset's price", title=title, aspect="equal")
    return ax


def plot_continuation_value(
    policy: Policy,
    date: int,
    *,
    limits: Numbers | None = None,
    rights: Count | None = None,
    level: Numbers | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The continuation value and the payoff on one date, and on a second axis their difference.

    **Arguments:**

    - `policy`: one whose state is one price.
    - `date`: an index into the policy's dates.
    - `limits`: the lowest and the highest price to show. By default where the paths lie.
    - `rights`, `level`: what is held, as for `Policy.continuation_value`.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes of the two values.
    """
    policy, ax = _checked(policy, 1), axes(ax)
    prices = np.linspace(*_limits(policy, limits), 600)
    holding, stops, _, payoff, is_seen = map(np.asarray, policy._query(date, prices, rights, level))
    ax.plot(prices, holding, color=BLUE, label="continuation value")
    ax.plot(prices, payoff, "--", color=GREY, label="payoff")
    band = functools.partial(ax.fill_between, prices, 0, 1, transform=ax.get_xaxis_transform())
    if stops.any():
        band(where=stops, color=ORANGE, alpha=0.3, linewidth=0, label="exercise")
    if not is_seen.all():
        _veil(band(where=~is_seen, label=_UNSEEN))
    title = f"t = {float(policy.dates[date]):.3g}"
    ax.set(xlabel=PRICE_LABEL, ylabel="value", title=title, xlim=prices[[0, -1]])
    ax.legend(loc="upper center", fontsize="small")

    # Where the decision is close the two curves overlap, and only their difference shows it.
    twin = ax.twinx()
    twin.plot(prices, np.where(is_seen, holding - payoff, np.nan), color=_DIFFERENCE)
    twin.axhline(0, color=_DIFFERENCE, linewidth=0.5)
    twin.margins(y=0.4)
    twin.set_ylabel("continuation less payoff", color=_DIFFERENCE)
    return ax


def _is_founded(policy: Policy, answers: Answers) -> np.ndarray:
    """Out of the money an option is held, whatever its fit."""
    is_seen = np.asarray(answers.is_seen)
    return is_seen | (np.asarray(answers.payoff) <= 0) if policy._terms.is_option else is_seen


def _spans(prices: np.ndarray, holds: np.ndarray) -> list[tuple[float, float]]:
    """The start and the length of each run of prices on which something holds."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    low, high = prices[edges[::2]], prices[edges[1::2] - 1]
    return list(zip(low, high - low, strict=True))


def _veil(shape: "Artist") -> None:
    shape.set(facecolor=(1, 1, 1, 0.7), edgecolor="0.8", hatch="//", linewidth=0, zorder=3)


def _strike(policy: Policy) -> float | None:
    strike = getattr(policy._terms.payoff, "strike", None)
    return None if strike is None else float(strike)


def _checked(policy: Policy, size: int) -> Policy:
    if single(policy).state_size != size:
        raise ValueError(
            f"This plot is for a state of {size} price(s), but the policy's has "
            f"{policy.state_size} numbers. Plot policy.should_exercise on a slice of it."
        )
    return policy


def _limits(policy: Policy, limits: Numbers | None) -> tuple[float, float]:
    low, high = np.asarray(policy._price_range if limits is None else limits, float)
    if low < high:
        return low, high
    if limits is not None:
        raise ValueError(f"limits must be a lower and a higher price; got {limits!r}.")
    margin = 0.2 * abs(low) + 1e-3
    return low - margin, high + margin
