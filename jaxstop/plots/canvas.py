"""What all the pictures share."""

from typing import TYPE_CHECKING

import numpy as np

from ..results.policy import Policy
from ..support.checks import require_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ORANGE, BLUE, GREY = "#d9772b", "#2a6f97", "0.3"
NEVER = "Never exercised early"
DATE_LABEL, PRICE_LABEL = "date (years)", "asset price"


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib: install jaxstop with its `plot` extra.") from None
    return pyplot.subplots(layout="constrained")[1]


def cells(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and width of each date's bar. Bars meet halfway, but span no long pause."""
    gaps = np.diff(dates)
    usual = np.median(gaps[gaps > 0]) if gaps.any() else 0.05
    reaches = np.minimum([usual, *gaps, usual], 1.5 * usual) / 2
    return dates - reaches[:-1], reaches[:-1] + reaches[1:]


def note(ax: "Axes", text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", color=GREY)


def single(policy: Policy) -> Policy:
    require_type("policy", policy, Policy, "a Policy, such as result.policy")
    if policy.dates.ndim != 1:
        raise ValueError("policy is a batch from vmap; plot one element of it.")
    return policy
