"""Pictures of policies and results. Each takes and returns Matplotlib axes."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from .contracts.contract import Contract
from .designs.measures import Measure, measure_prices
from .induction.policy import Policy
from .induction.regressions import PseudoRegression
from .models.model import Model
from .process.pilots import pilot_prices
from .process.problem import Problem
from .support.arrays import Count, Numbers
from .support.checks import require_type
from .support.settings import with_usual_promotion
from .valuation.lower import Price

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXERCISE, _HOLD = "#d9772b", "#2a6f97"
_NEVER = "Never exercised early"


def plot_exercise_boundary(
    policy: Policy,
    *,
    limits: Numbers | None = None,
    rights: Count | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where a policy exercises, by date.

    Where the fit had next to no paths, far from the spot on early dates, decisions are arbitrary.

    **Arguments:**

    - `policy`: one whose state is one price.
    - `limits`: the lowest and the highest price to show. By default where the paths lie.
    - `rights`: how many a `Swing` has left; by default all.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    policy, ax = _checked(policy, 1), _axes(ax)
    prices, dates = np.linspace(*_limits(policy, limits), 600), np.asarray(policy.dates)
    stops = np.array([policy.should_exercise(k, prices, rights=rights) for k in range(len(dates))])
    starts, widths = _cells(dates)
    for start, width, row in zip(starts, widths, stops, strict=True):
        edges = np.flatnonzero(np.diff(row, prepend=False, append=False))
        low, high = prices[edges[::2]], prices[edges[1::2] - 1]
        for span in zip(low, high - low, strict=True):
            ax.broken_barh([(start, width)], span, color=_EXERCISE, alpha=0.3, linewidth=0)
    when, where = np.nonzero(np.diff(stops))
    ax.plot(
        dates[when], prices[where], ".", color=_EXERCISE, label="boundary; exercise where shaded"
    )
    if not stops[:-1].any():
        _note(ax, _NEVER)
    end = starts[-1] + widths[-1]
    ax.set(xlabel="date (years)", ylabel="price", xlim=(0, end), ylim=prices[[0, -1]])
    ax.legend(loc="best")
    return ax


def plot_exercise_region(
    policy: Policy,
    date: int,
    *,
    limits: Numbers | None = None,
    rights: Count | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where a policy on two assets exercises, on one date.

    **Arguments:**

    - `policy`: one whose state is two prices.
    - `date`: an index into the policy's dates.
    - `limits`: the lowest and the highest price to show. By default where the paths lie.
    - `rights`: how many a `Swing` has left; by default all.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    policy, ax = _checked(policy, 2), _axes(ax)
    prices = np.linspace(*_limits(policy, limits), 300)
    stops = np.asarray(
        policy.should_exercise(date, np.stack(np.meshgrid(prices, prices), -1), rights=rights)
    )
    ax.contourf(prices, prices, stops, levels=[0.5, 1.5], colors=[_EXERCISE], alpha=0.3)
    if stops.any() and not stops.all():
        ax.contour(prices, prices, stops, levels=[0.5], colors=[_EXERCISE])
    if not stops.any():
        _note(ax, "Not exercised on this date")
    title = f"Exercise where shaded, at t = {float(policy.dates[date]):.3g}"
    ax.set(xlabel="first price", ylabel="second price", title=title, aspect="equal")
    return ax


def plot_continuation_value(
    policy: Policy,
    date: int,
    *,
    limits: Numbers | None = None,
    rights: Count | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The continuation value against the payoff, on one date.

    **Arguments:**

    - `policy`: one whose state is one price.
    - `date`: an index into the policy's dates.
    - `limits`: the lowest and the highest price to show. By default where the paths lie.
    - `rights`: how many a `Swing` has left; by default all.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    policy, ax = _checked(policy, 1), _axes(ax)
    prices = np.linspace(*_limits(policy, limits), 600)
    continuation, stops, payoff = map(np.asarray, policy._query(date, prices, rights))
    ax.plot(prices, continuation, color=_HOLD, label="continuation value")
    ax.plot(prices, payoff, "--", color="0.2", label="payoff")
    if stops.any():
        ax.fill_between(
            prices,
            0,
            1,
            where=stops,
            label="exercise",
            color=_EXERCISE,
            alpha=0.3,
            linewidth=0,
            transform=ax.get_xaxis_transform(),
        )
    ax.set(
        xlabel="price",
        ylabel="value",
        title=f"t = {float(policy.dates[date]):.3g}",
        xlim=prices[[0, -1]],
    )
    ax.legend()
    return ax


def plot_exercise_probability(result: Price, *, ax: "Axes | None" = None) -> "Axes":
    """The probability of exercise on each date.

    **Arguments:**

    - `result`: what `price` returned.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    require_type("result", result, Price, "the result of price")
    dates = np.asarray(_single(result.policy).dates)
    chances, ax = np.asarray(result.exercise_probability), _axes(ax)
    starts, widths = _cells(dates)
    ax.bar(starts + widths / 2, chances, 0.8 * widths, color=_EXERCISE)
    if not chances[:-1].any():
        _note(ax, _NEVER)
    ax.set(xlabel="date (years)", ylabel="probability of exercise", xlim=(min(starts[0], 0), None))
    return ax


@with_usual_promotion
def plot_measure_coverage(
    model: Model, contract: Contract, measure: Measure, *, asset: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """The middle 50% and 98% of one asset's price, on the model's paths and under a measure.

    **Arguments:**

    - `model`, `contract`: the problem, which gives the paths and their dates.
    - `measure`: a `LogNormal`, `Normal` or `Simulated`.
    - `asset`: the index of the asset to show.
    - `ax`: the Matplotlib axes to draw on; by default new ones.

    **Returns:** the axes.
    """
    require_type("model", model, Model, "a model such as BlackScholes")
    problem = Problem.of(model, contract)
    process, dates = problem.valuation, np.asarray(problem.dates)
    if not 0 <= asset < process.assets:
        raise ValueError(f"asset must be an index into the {process.assets} assets; got {asset}.")
    measure = PseudoRegression(measure).measure
    measure, ax = measure.sized_for(len(dates), process.schedule.length, process.assets), _axes(ax)
    clouds = jax.jit(
        lambda: (measure_prices(measure, process, 4096), pilot_prices(process, 4096, 1.0))
    )()
    for prices, label, color in zip(clouds, ("measure", "paths"), (_EXERCISE, _HOLD), strict=True):
        bands = np.quantile(prices[: len(dates), asset], [0.01, 0.25, 0.75, 0.99], axis=1)
        ax.fill_between(dates, bands[0], bands[3], color=color, alpha=0.2, linewidth=0)
        ax.fill_between(dates, bands[1], bands[2], color=color, alpha=0.4, linewidth=0, label=label)
    ax.set(xlabel="date (years)", ylabel="price", title="Middle 50% and 98%")
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib: install jaxstop with its `plot` extra.") from None
    return pyplot.subplots(layout="constrained")[1]


def _cells(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and width of each date's bar. Bars meet halfway, but span no long pause."""
    gaps = np.diff(dates)
    usual = np.median(gaps[gaps > 0]) if gaps.any() else 0.05
    reaches = np.minimum([usual, *gaps, usual], 1.5 * usual) / 2
    return dates - reaches[:-1], reaches[:-1] + reaches[1:]


def _note(ax: "Axes", text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", color="0.3")


def _single(policy: Policy) -> Policy:
    require_type("policy", policy, Policy, "a Policy, such as result.policy")
    if policy.dates.ndim != 1:
        raise ValueError("policy is a batch from vmap; plot one element of it.")
    return policy


def _checked(policy: Policy, size: int) -> Policy:
    if _single(policy).state_size != size:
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
