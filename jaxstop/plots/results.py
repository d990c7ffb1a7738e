"""Pictures of what `price`, `cash_flows` and `exposure` return."""

from typing import TYPE_CHECKING

import numpy as np

from ..results.cash_flows import CashFlows
from ..results.exposure import Exposure
from ..results.price import Price
from ..support.checks import require_type
from .canvas import BLUE, DATE_LABEL, GREY, NEVER, ORANGE, axes, cells, note, single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_exercise_probability(result: Price, *, ax: "Axes | None" = None) -> "Axes":
    """The probability of exercise on each date.

    **Arguments:**

    - `result`: what `price` returned.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    dates = _dates_of(result)
    chances, ax = np.asarray(result.exercise_probability), axes(ax)
    starts, widths = cells(dates)
    ax.bar(starts + widths / 2, chances, 0.8 * widths, color=ORANGE)
    if not chances[:-1].any():
        note(ax, NEVER)
    ax.set(xlabel=DATE_LABEL, ylabel="probability of exercise", xlim=(min(starts[0], 0), None))
    return ax


def plot_profile(result: Price, *, ax: "Axes | None" = None) -> "Axes":
    """The expected cash flow on each date, and on a second axis the expected level after it.

    **Arguments:**

    - `result`: what `price` returned, for any contract but an option with one right.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes of the cash flows.
    """
    dates, levels = _dates_of(result), result.expected_level
    if levels is None:
        raise ValueError("An option with one right has no level; use plot_exercise_probability.")
    (starts, widths), ax = cells(dates), axes(ax)
    ax.bar(starts + widths / 2, np.asarray(result.expected_cash_flow), 0.8 * widths, color=ORANGE)
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.set(xlabel=DATE_LABEL, xlim=(min(starts[0], 0), None))
    ax.set_ylabel("expected cash flow, discounted", color=ORANGE)
    twin = ax.twinx()
    twin.step(dates, np.asarray(levels), where="post", color=BLUE)
    twin.set_ylabel("expected level", color=BLUE)
    twin.set_ylim(bottom=0)
    return ax


def plot_cash_flows(result: CashFlows, *, ax: "Axes | None" = None) -> "Axes":
    """The expected cash flow at each time, stacked by clause.

    **Arguments:**

    - `result`: what `cash_flows` returned.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    require_type("result", result, CashFlows, "the result of cash_flows")
    times, flows, ax = _times_of(result), np.asarray(result.expected.value), axes(ax)
    pays = flows.any(0) if flows.any() else np.ones(flows.shape[1], bool)
    times, flows = times[pays], flows[:, pays]
    width = max(0.8 * np.diff(times).min(initial=times[-1] / 4 or 1), times[-1] / 200)
    above, below = np.zeros((2, len(times)))
    for clause, flow in zip(result.clauses, flows, strict=True):
        ax.bar(times, flow, width, bottom=np.where(flow < 0, below, above), label=clause)
        above, below = above + np.maximum(flow, 0), below + np.minimum(flow, 0)
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.set(xlabel="time (years)", ylabel="expected cash flow, discounted")
    ax.legend(fontsize="small")
    return ax


def plot_exposure(result: Exposure, *, ax: "Axes | None" = None) -> "Axes":
    """The expected and the potential exposure by time, with 95% intervals.

    **Arguments:**

    - `result`: what `exposure` returned.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    require_type("result", result, Exposure, "the result of exposure")
    times, ax = _times_of(result), axes(ax)
    for figure, label, color in (
        (result.potential, f"{100 * float(result.quantile):.4g}% quantile", GREY),
        (result.expected_positive, "expected positive, discounted", ORANGE),
        (result.expected_negative, "expected negative, discounted", BLUE),
    ):
        ax.plot(times, np.asarray(figure.value), ".-", color=color, label=label)
        ax.vlines(times, *np.asarray(figure.interval(0.95)), color=color)
    ax.set(xlabel="time (years)", ylabel="value of the book")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.3 * (high - low))  # room for the legend
    ax.legend(loc="upper right", fontsize="small")
    return ax


def _dates_of(result: Price) -> np.ndarray:
    require_type("result", result, Price, "the result of price")
    if result.policy is None:
        raise ValueError("result is a book's, which has no policy; price the one contract alone.")
    return np.asarray(single(result.policy).dates)


def _times_of(result: CashFlows | Exposure) -> np.ndarray:
    if result.times.ndim != 1:
        raise ValueError("result is a batch from vmap; plot one element of it.")
    return np.asarray(result.times)
