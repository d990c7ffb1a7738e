"""The backward induction, as one scan over the dates.

Numbers cite C. Bayer, M. Redmann and J. Schoenmakers, "Dynamic programming for optimal stopping
via pseudo-regression". Its four algorithms are this scan with two choices:

                         points from a measure, projected     along paths, least squares
    Tsitsiklis-van Roy   Algorithm 1, (3.2) to (3.5)          (2.4), (2.5)
    Longstaff-Schwartz   section 3.2, (3.6) to (3.8)          (2.6) to (2.8)
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend.chunks import Placement
from ..backend.loops import branch, when
from ..core.process import Process, count_features
from ..regression.designs.design import Design, FitSetup
from ..regression.solvers.regressor import Regressor
from ..samplers.draws import Draws
from ..support.arrays import zeros
from ..support.progress import tick
from ..support.types import Flag
from .boundary_correction import boundary_correction
from .decision_rule import DecisionRule, FitsByDate
from .method import Method


def backward_induction(
    method: Method,
    design: Design,
    regressor: Regressor,
    rule: DecisionRule,
    length: int,
    progress: bool,
) -> DecisionRule:
    """Fit the continuation value on each date, from the last but one back to the first."""
    # Under jit, so that finding their shapes and using them share one trace.
    prepare, fit = jax.jit(lambda *a: regressor.prepare(*a)), jax.jit(lambda *a: regressor.fit(*a))

    def regress(store: PyTree, is_new: Flag, date: Array, carry: PyTree) -> PyTree:
        prepared, targets, rule = carry
        sample = design.sample(store, date)
        # G^-1 of (3.1), once for as long as the points last.
        prepared = branch(is_new, lambda _: prepare(sample, date), prepared)
        # Y of (3.2) or (3.7), through v = max(f, c) of (3.5) on the later dates.
        targets = design.targets(store, date, functools.partial(method.target, rule), targets)
        # beta = G^-1 M'Y / M of (3.3), or least squares by (2.12); c = beta . psi by (3.4).
        later = rule.fit_after(date) if regressor.starts_warm else None
        fitted = fit(prepared, sample, targets, later)
        correction = None
        if method.correct_boundary:
            correction = boundary_correction(rule, date, fitted, sample, targets)
        return prepared, targets, rule.with_date(date, fitted, correction)

    def step(state: tuple[PyTree, PyTree], date: Array) -> tuple[tuple[PyTree, PyTree], None]:
        # U from the measure, and X on from U.
        store, is_new = design.draw(state[0], date)
        carry = when(date < rule.last, functools.partial(regress, store, is_new, date), state[1])
        if progress:
            tick("fit", length - 1, carry[1].ravel()[0])
        return (store, carry), None

    store, dates = design.first_store(), jnp.arange(length - 1, dtype=jnp.int32)
    sample = design.sample(store, dates[0])
    if design.has_one_sample:
        prepared = prepare(sample, dates[0])
    else:
        prepared = zeros(jax.eval_shape(prepare, sample, dates[0]))
    targets = sample.chunks.blank(jnp.zeros((rule.terms.modes, sample.chunks.size)))
    correction = jnp.zeros(rule.terms.modes) if method.correct_boundary else None
    shapes = jax.eval_shape(fit, prepared, sample, targets, None)
    by_date = zeros(FitsByDate(shapes, correction), length - 1)
    start = prepared, targets, dataclasses.replace(rule, by_date=by_date)
    (_, (_, _, rule)), _ = lax.scan(step, (store, start), dates, reverse=True)
    return rule


def learn(
    process: Process,
    method: Method,
    draws: Draws,
    pools_dates: Flag,
    placement: Placement,
    progress: bool,
) -> tuple[FitsByDate | None, Array | None]:
    """The fits, and a range of prices to plot them over. `method` is filled in and staged."""
    assert method.features is not None and method.paths is not None
    features = count_features(method.features, process.assets, process.size)
    schedule = process.schedule
    functions = method.basis.checked_count(features, method.paths)
    chunks = placement.stored(method.paths, process.width(features, functions), draws.sampler.unit)
    setup = FitSetup(
        process,
        method.features,
        draws,
        chunks,
        method.control,
        method.looks_to_the_end,
        pools_dates,
    )
    design, regressor = method.regression.parts(setup, method.basis)
    rule = DecisionRule(
        None, method.features, method.basis, process.terms, schedule.last, process.calendar
    )
    if schedule.length > 1:
        rule = backward_induction(method, design, regressor, rule, schedule.length, progress)
    return rule.by_date, price_range(process)


# A pilot this wide spans about 2.6 standard deviations either way, where a fit has paths.
_PLOT_SPREAD = 0.8


def price_range(process: Process) -> Float[Array, " 2"] | None:
    """Where prices lie up to the last date, if the state is small enough to plot."""
    if process.size > 2:
        return None
    market = process.market
    prices = jnp.append(
        market.final_prices(process.schedule, _PLOT_SPREAD), market.today()[: market.assets]
    )
    return jnp.stack([prices.min(), prices.max()])
