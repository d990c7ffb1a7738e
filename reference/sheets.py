"""A plain NumPy reading of a term sheet's clauses, and random sheets to try it on.

It shares nothing with the library but the clauses' public attributes. The sheets here are written
so that their functions work on one path or on many.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr

import jaxstop as js

# A barrier is placed to half a cell, which can cost a note of 100 up to 0.005.
NODES, REACH = 40_001, 7


class View:
    def __init__(self, time, index, prices, tracks):
        self.time, self.index, self.prices, self._tracks = time, index, prices, tracks

    def __getitem__(self, name):
        return self._tracks[name]


def every_clause(sheet):
    for clause in sheet.clauses:
        yield clause
        if getattr(clause, "then", None) is not None:
            yield from every_clause(clause.then)


def times_of(sheet):
    return np.unique(np.concatenate([np.asarray(x.times) for x in every_clause(sheet)]).round(6))


def initial_tracks(sheet):
    tracks = (clause for clause in every_clause(sheet) if isinstance(clause, js.Track))
    return {x.name: np.asarray(x.initial) for x in tracks}


def _view(clause, time, prices, tracks):
    """None if the clause is not due."""
    (due,) = np.nonzero(abs(np.asarray(clause.times) - time) < 2e-6)
    return View(time, due[0], prices, tracks) if len(due) else None


def _value(amount, s):
    if not callable(amount):
        return np.asarray(amount)[s.index] if amount.ndim else np.asarray(amount)
    # As within the library, whatever rules a test has set.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return np.asarray(amount(s))


def cash_on_a_path(sheet, prices, used=lambda step: 0):
    """By time. `prices` has a row for each; `used` gives the number of the right that is used."""
    rights = [x for x in every_clause(sheet) if isinstance(x, js.Right)]
    tracks, times = initial_tracks(sheet), times_of(sheet)
    cash = np.zeros(len(times))
    for step, time in enumerate(times):
        left = list(sheet.clauses) if sheet else []
        chosen = rights[used(step) - 1] if used(step) else None
        while left:
            if (s := _view(clause := left.pop(0), time, prices[step], tracks)) is None:
                continue
            if isinstance(clause, js.Pay):
                cash[step] += _value(clause.amount, s)
            elif isinstance(clause, js.Track):
                tracks = tracks | {clause.name: _value(clause.update, s)}
            elif _is_taken(clause, chosen, s):
                cash[step] += _value(clause.pays, s)
                sheet, left = clause.then, list(clause.then.clauses) if clause.then else []
    return cash


def _is_taken(clause, chosen, s):
    if isinstance(clause, js.Trigger):
        return _value(clause.when, s)
    inner = every_clause(clause.then) if clause.then else []
    return any(other is chosen for other in (clause, *inner))


def on_a_grid(sheet, spot, rate, volatility, dividend_yield=0.0):
    """The value under Black-Scholes, by dynamic programming over each sheet and set of tracks."""
    times = np.append(0, times_of(sheet))
    logs = np.linspace(-1, 1, NODES) * REACH * volatility * times[-1] ** 0.5
    prices, cell = spot * np.exp(logs)[None], logs[1] - logs[0]
    sheets = [sheet, *(x.then for x in every_clause(sheet) if getattr(x, "then", None))]

    @functools.cache
    def going_on(step, number, tracks):
        if step + 1 == len(times):
            return np.zeros(NODES)
        length, later = times[step + 1] - times[step], passing(step + 1, number, 0, dict(tracks))
        if not length:
            return later
        mean = (rate - dividend_yield - volatility**2 / 2) * length
        edges = (np.arange(-NODES, NODES + 2) - 0.5) * cell
        weights = np.diff(ndtr((edges - mean) / (volatility * length**0.5)))[::-1]
        return np.exp(-rate * length) * fftconvolve(np.pad(later, NODES, "edge"), weights, "valid")

    def passing(step, number, place, tracks):
        """The value just before one clause of one sheet."""
        if place == len(sheets[number].clauses):
            return going_on(step, number, tuple(tracks.items()))
        clause, rest = (
            sheets[number].clauses[place],
            functools.partial(passing, step, number, place + 1),
        )
        if (
            s := _view(clause, times[step], prices, {n: np.array(x) for n, x in tracks.items()})
        ) is None:
            return rest(tracks)
        if isinstance(clause, js.Pay):
            return _value(clause.amount, s) + rest(tracks)
        if isinstance(clause, js.Track):
            new = _value(clause.update, s)
            return sum((new == x) * rest(tracks | {clause.name: x.item()}) for x in np.unique(new))
        leaving, staying = _value(clause.pays, s), rest(tracks)
        if clause.then is not None:
            inner = next(n for n, other in enumerate(sheets) if other is clause.then)
            leaving = leaving + passing(step, inner, 0, tracks)
        if isinstance(clause, js.Right):
            leaving = (np.maximum if clause.by == "holder" else np.minimum)(leaving, staying)
        return (
            leaving + 0 * staying
            if clause.when is None
            else np.where(_value(clause.when, s), leaving, staying)
        )

    start = tuple((name, value.item()) for name, value in initial_tracks(sheet).items())
    return going_on(0, 0, start)[NODES // 2]


def random_sheet(seed, has_rights=True, has_reals=False):
    """A note of about 100 on one stock at about 100, with clauses of every kind in any order."""
    random = np.random.default_rng(seed)
    calendar = np.sort(random.choice(np.arange(1, 400), 9, replace=False)) / 200
    calendar[0] *= random.random() < 0.8

    def some_times(most=6):
        return np.sort(random.choice(calendar, random.integers(1, most), replace=False))

    def condition():
        level, sign, count = random.uniform(75, 125), random.choice([-1, 1]), random.integers(1, 3)
        sign, count = int(sign), int(count)
        return [
            lambda s: sign * (s.prices[0] - level) > 0,
            lambda s: (s.prices[0] < level) & ~s["flag"],
            lambda s: (s.prices[0] >= level) | (s["count"] > count),
            lambda s: s["total"] + s.prices[0] / 10 > level / 5,
        ][random.integers(3 + has_reals)]

    def amount(size, times):
        holds, strike = condition(), random.uniform(80, 120)
        return [
            size * random.uniform(0.9, 1.1),
            size * random.uniform(0.9, 1.1, len(times)),
            lambda s: size * (0.8 + 0.3 * holds(s)) + s["count"] + s.time,
            lambda s: size * jnp.minimum(s.prices[0] / strike, 1.2 - 0.3 * s["flag"]) - s.index,
        ][random.integers(4)]

    def tracks():
        first, second = condition(), condition()
        yield js.Track("flag", some_times(9), lambda s: s["flag"] | first(s), False)
        yield js.Track("count", some_times(), lambda s: jnp.where(second(s), s["count"] + 1, 0), 0)
        if has_reals:
            yield js.Track("total", some_times(), lambda s: s["total"] + s.prices[0] / 10, 0.0)

    def leaving(party, is_inner):
        times, kind = some_times(4), random.integers(3 if has_rights else 1)
        by = party or ["holder", "issuer"][kind % 2]
        leads_on = not is_inner and random.random() < 0.35 and not (kind and has_reals)
        then = sheet(by if kind else None, True) if leads_on else None
        pays = amount(1 if leads_on else 100, times)
        if not kind:
            return js.Trigger(times, condition(), pays=pays, then=then)
        return js.Right(
            times, pays, by=by, when=condition() if random.random() < 0.3 else None, then=then
        )

    def sheet(party=None, is_inner=False):
        times = some_times()
        clauses = [js.Pay(times, amount(3, times)), *([] if is_inner else tracks())]
        clauses += [
            leaving(party, is_inner) for _ in range(random.integers(1, 2 if is_inner else 4))
        ]
        clauses = [clauses[n] for n in random.permutation(len(clauses))]
        return js.TermSheet(*clauses, js.Pay(calendar[-1], amount(100, [0])))

    return sheet()


def random_market(seed):
    random = np.random.default_rng([seed, 1])
    low, high = (85, -0.01, 0.12, 0), (115, 0.08, 0.5, 0.05)
    return dict(
        zip(
            ("spot", "rate", "volatility", "dividend_yield"), random.uniform(low, high), strict=True
        )
    )
