"""What must hold wherever two features meet: every model, contract, identity and engine, in pairs.

A new feature is one more entry in `MODELS`, `CONTRACTS` or `IDENTITIES`.
"""

import dataclasses
import functools
import itertools
import pickle
import tempfile
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxstop as js

DATES = np.array([0.21, 0.5, 0.74, 1.02])
PERIODS = np.array([1.0, 2.01, 3.0, 4.02, 5.0])
PATHS = 2**16
# Two figures may differ by this many of their errors, and no error may pass this share of them.
ERRORS, MOST_ERROR = 4, 0.05


class Setting(NamedTuple):
    """How a problem is stated. Only `elapsed` and `bump` change what it is worth."""

    money: float = 1.0  # units to the usual one
    clock: float = 1.0  # likewise of time
    as_function: bool = False
    elapsed: float = 0.0
    bump: float = 0.0  # added to the volatility, as a share of it

    def times(self, times):
        return (np.asarray(times) - self.elapsed) * self.clock

    def rate(self, rate):
        return np.asarray(rate) / self.clock

    def volatility(self, volatility):
        return np.asarray(volatility) * (1 + self.bump) / self.clock**0.5

    def curve(self, values):
        return js.Curve(self.times([0.4, 0.9, 3.0]), values)

    def put(self, strike=104.0):
        strike *= self.money
        return functools.partial(_put, strike) if self.as_function else js.Put(strike)


def _put(strike, t, x):
    return jnp.maximum(strike - x[0], 0)


def _less(strike, t, x):
    return x[0] - strike


class OwnModel(js.Model):
    """It takes sub-steps, and reads a curve."""

    spot: float
    rate: js.Curve
    volatility: float
    longest_step: float = eqx.field(static=True)

    positive = True

    @property
    def max_step(self):
        return self.longest_step

    def step(self, start, end, state, normals):
        deviation = self.volatility * jnp.sqrt(end - start)
        return state * jnp.exp(
            self.rate.integral(start, end) + deviation * (normals - deviation / 2)
        )


class OwnMerton(js.Merton):
    pass


class OwnHullWhite(js.HullWhite):
    pass


def _rates(s):
    return s.curve(s.rate([0.03, 0.04, 0.05]))


def _black_scholes(s):
    dividends = js.CashDividends(s.times([0.6]), [2 * s.money])
    volatility = s.curve(s.volatility([0.3, 0.2, 0.25]))
    return js.BlackScholes(100 * s.money, _rates(s), volatility, cash_dividends=dividends)


def _merton(s, kind=js.Merton):
    return kind(100 * s.money, s.rate(0.04), s.volatility(0.2), s.rate(0.5), -0.1, 0.15)


def _heston(s):
    variance, steps = s.rate(0.05), round(16 / s.clock)
    terms = s.rate(0.04), variance, s.rate(1.5), variance, s.rate(0.4), -0.6
    dividends = js.CashDividends(s.times([0.6]), [2 * s.money])
    return js.Heston(100 * s.money, *terms, steps_per_year=steps, cash_dividends=dividends)


def _local_volatility(s):
    quotes = s.volatility([[0.29, 0.25, 0.23], [0.27, 0.245, 0.23]])
    surface = js.VolatilitySurface(s.times([0.7, 1.5]), s.money * np.array([80, 100, 120]), quotes)
    dividends = js.CashDividends(s.times([0.6]), [2 * s.money])
    return js.LocalVolatility(100 * s.money, _rates(s), surface, cash_dividends=dividends)


def _seasonal(s):
    volatility = s.curve(s.volatility([0.6, 0.3, 0.5]))
    return js.ClewlowStrickland(
        s.curve(s.money * np.array([95, 108, 101])), 0, volatility, s.rate(2)
    )


def _two_curves(s):
    return dataclasses.replace(_hull_white(s), projection=s.curve(s.rate([0.032, 0.043, 0.051])))


def _forward_curve(s, volatility=0.5, speed=2.0):
    forwards = s.curve(s.money * np.array([95, 108, 101]))
    return js.ClewlowStrickland(
        forwards, s.rate(0.04), s.volatility(volatility), s.rate(speed), 0.3
    )


def _hull_white(s, speed=0.05, volatility=0.012, kind=js.HullWhite):
    return kind(_rates(s), s.rate(speed), s.rate(s.volatility(volatility)), -0.5)


def _market_model(s):
    times = np.append(0, s.times(PERIODS))
    return js.LiborMarket(times, s.rate(0.045), s.volatility(0.4), 0.7)


def _hybrid(s):
    parts = {
        "EUR": js.HullWhite(s.rate(0.02), s.rate(0.03), s.rate(s.volatility(0.008))),
        "USD": _hull_white(s),
        "EURUSD": js.BlackScholes(1.2, "USD", s.volatility(0.1), "EUR"),
        "SPX": dataclasses.replace(_black_scholes(s), rate="USD"),
    }
    return js.Hybrid(parts, {("USD", "SPX"): 0.4, ("EURUSD", "SPX"): -0.3, ("EURUSD", "USD"): 0.2})


class Market(NamedTuple):
    make: object
    has_lattice: bool = True
    is_of_rates: bool = False
    part: str | None = None  # of a hybrid, which the contract is on

    @property
    def has_one_volatility(self):
        return _has_one_volatility(self.make)


@functools.cache
def _has_one_volatility(make):
    volatility = getattr(make(Setting()), "volatility", None)
    return isinstance(volatility, float | jax.Array) and not np.ndim(volatility)


MODELS = {
    "Black-Scholes": Market(_black_scholes),
    "Bachelier": Market(
        lambda s: js.Bachelier(100 * s.money, s.rate(0.04), s.volatility(25 * s.money))
    ),
    "Merton": Market(_merton),
    "subclass of Merton": Market(functools.partial(_merton, kind=OwnMerton)),
    "mean-reverting": Market(
        lambda s: js.MeanReverting(
            100 * s.money,
            s.rate(0.04),
            s.volatility(0.4),
            s.rate(2),
            s.curve(s.money * np.array([95, 110, 100])),
        )
    ),
    "forward curve": Market(_forward_curve),
    "own model": Market(
        lambda s: OwnModel(100 * s.money, _rates(s), s.volatility(0.3), 0.11 * s.clock)
    ),
    "forward curve, two factors": Market(lambda s: _forward_curve(s, [0.5, 0.15], [3, 0]), False),
    "defaultable": Market(
        lambda s: js.Defaultable(
            _black_scholes(s), s.curve(s.rate([0.02, 0.05, 0.03])), stock_loss=0.6
        )
    ),
    "Heston": Market(_heston, False),
    "local volatility": Market(_local_volatility),
    "seasonal forward curve": Market(_seasonal),
    "two curves": Market(_two_curves, True, True),
    "Hull-White": Market(_hull_white, True, True),
    "subclass of Hull-White": Market(functools.partial(_hull_white, kind=OwnHullWhite), True, True),
    "Hull-White, two factors": Market(
        lambda s: _hull_white(s, [0.05, 0.6], [0.012, 0.008]), False, True
    ),
    "market model": Market(_market_model, False, True),
    "hybrid, foreign stock": Market(_hybrid, False, part="SPX"),
    "hybrid, foreign rates": Market(_hybrid, True, True, part="USD"),
}


class Plant(js.CustomContract):
    dates: jax.Array
    fuel: float

    modes = 2

    def actions(self, date, mode, x):
        margin = x[0] - self.fuel
        return [
            js.Action(mode * margin),
            js.Action((1 - mode) * (margin - self.fuel / 30), 1 - mode),
        ]


def _knock_out(s, continuous):
    return js.Bermudan(js.KnockOut(s.put(), 125 * s.money, continuous=continuous), s.times(DATES))


def _store(s):
    injection = (lambda level: 3.1 + 0 * level) if s.as_function else 3.1
    return js.Storage(s.times(DATES), 7, injection, 4.3, initial=2, final=1, injection_cost=s.money)


def _note(s):
    redemption = js.RunningAverage(functools.partial(_less, -10 * s.money))
    terms = s.times(DATES), 2 * s.money, redemption, s.money * np.array([np.inf, 112, 111, 110])
    return js.CallableNote(*terms, observations=s.times(np.arange(1, 11) / 10))


def _autocallable(s, issuer_calls=False):
    """A flag that is watched between the dates, and a count that one barrier sets and reads."""
    dates, watched, unit = s.times(DATES), s.times(np.arange(1, 11) / 10), 100 * s.money
    if issuer_calls:
        end = js.Right(dates[:-1], 1.02 * unit, by="issuer")
    else:
        end = js.Trigger(dates[:-1], lambda x: x.prices[0] >= 1.08 * unit, pays=unit)
    return js.TermSheet(
        js.Track("hit", watched, lambda x: x["hit"] | (x.prices[0] < 0.8 * unit), False),
        js.Pay(dates, lambda x: (x.prices[0] > 0.9 * unit) * (1 + x["missed"]) * 0.03 * unit),
        js.Track("missed", dates, lambda x: (x.prices[0] <= 0.9 * unit) * (1 + x["missed"]), 0),
        end,
        js.Pay(dates[-1], lambda x: jnp.where(x["hit"], jnp.minimum(x.prices[0], unit), unit)),
    )


def _convertible(s, converts=None):
    dates = s.times(DATES)
    return js.TermSheet(
        js.Pay(dates, s.money),
        js.Right(dates if converts is None else converts, lambda x: 0.95 * x.prices[0]),
        js.Right(dates[1:-1], 110 * s.money, by="issuer"),
        js.Pay(dates[-1], 100 * s.money),
        js.OnDefault(40 * s.money),
    )


def _knock_in(s):
    option = js.TermSheet(js.Right(s.times(DATES), s.put()))
    return js.TermSheet(
        js.Trigger(
            s.times(np.arange(1, 11) / 10), lambda x: x.prices[0] < 92 * s.money, then=option
        ),
        js.Pay(s.times(DATES[-1]), 2 * s.money),
    )


def _target_note(s):
    dates = s.times(DATES)
    return js.TermSheet(
        js.Track("total", dates, lambda x: x["total"] + x.prices[0] / 20, 0.0),
        js.Trigger(dates, lambda x: x["total"] > 15 * s.money, pays=lambda x: x["total"]),
        js.Right(dates[1], 14.5 * s.money),
        js.Pay(dates[-1], 10 * s.money),
    )


def _floater(s):
    starts, ends = s.times(PERIODS[:-1]), s.times(PERIODS[1:])

    def coupon(x):
        return 100 * s.money * jnp.minimum(1 / x.bond(jnp.asarray(ends)[x.index]) - 1, 0.06)

    return js.TermSheet(
        js.Right(starts[1:], 98.5 * s.money, by="issuer"),
        js.Pay(starts, coupon, paid=ends),
        js.Pay(ends[-1], 100 * s.money),
    )


def _plain_sheet(s):
    """It has no function, so it is priced without modes."""
    dates = s.times(DATES)
    return js.TermSheet(
        js.Pay(dates, s.money * np.array([1, 2, -1, 1])),
        js.Right(dates, js.Call(60 * s.money), when=[False, True, True, False]),
        js.Right(dates[:-1], 52 * s.money, by="issuer"),
        js.Pay(dates[-1], js.Call(65 * s.money)),
    )


def _running_asian(s):
    """Its start lies half a year before today."""
    option = js.Bermudan(js.RunningAverage(s.put()), s.clock * np.append(0.3, 0.5 + DATES))
    return js.seasoned(option, s.clock * (0.5 + s.elapsed), ([0.3 * s.clock], [93 * s.money]))


def _amortising(s, is_option=False):
    notionals, periods = s.money * np.array([100, 80, 70, 30]), s.times(PERIODS)
    floating = s.times(np.interp(np.arange(9) / 2, np.arange(5), PERIODS))
    terms = {"notional": notionals, "floating_periods": floating, "spread": s.rate(0.002)}
    if not is_option:
        return js.Swap(s.rate([0.02, 0.025, 0.03, 0.03]), periods, **terms)
    return js.BermudanSwaption(s.rate(0.05), periods[:-1], periods[-1], **terms)


class Trade(NamedTuple):
    make: object
    has_lattice: bool = True
    is_on_rates: bool = False
    has_function: bool = True  # whether it can be stated with a function in place of a built-in

    @property
    def is_sheet(self):
        return _is_sheet(self.make)


@functools.cache
def _is_sheet(make):
    return isinstance(make(Setting()), js.TermSheet)


CONTRACTS = {
    "Bermudan": Trade(lambda s: js.Bermudan(s.put(), s.times(DATES))),
    "American": Trade(lambda s: js.American(s.put(), s.times(DATES[-1]), steps=24)),
    "swing": Trade(
        lambda s: js.Swing(s.put(), s.times(DATES), rights=2, refraction=0.27 * s.clock)
    ),
    "barrier on the dates": Trade(functools.partial(_knock_out, continuous=False)),
    "continuous barrier": Trade(functools.partial(_knock_out, continuous=True)),
    "average": Trade(lambda s: js.Bermudan(js.RunningAverage(s.put()), s.times(DATES)), False),
    "stopping": Trade(lambda s: js.Stopping(s.put(), s.times(DATES), running=-0.3 * s.money)),
    "store": Trade(_store),
    "supply": Trade(
        lambda s: js.VolumeSwing(
            90 * s.money, s.times(DATES), daily_max=3.3, daily_min=1, total_min=7, total_max=10
        ),
        has_function=False,
    ),
    "note": Trade(_note, False, has_function=False),
    "own contract": Trade(lambda s: Plant(s.times(DATES), 97 * s.money), has_function=False),
    "autocallable": Trade(_autocallable, has_function=False),
    "callable with memory": Trade(
        functools.partial(_autocallable, issuer_calls=True), has_function=False
    ),
    "convertible": Trade(_convertible, has_function=False),
    "convertible at any time": Trade(
        lambda s: _convertible(s, js.Anytime(s.times(0.3), s.times(DATES[-1]), steps=12)),
        has_function=False,
    ),
    "knock-in": Trade(_knock_in, has_function=False),
    "target note": Trade(_target_note, False, has_function=False),
    "plain sheet": Trade(_plain_sheet, has_function=False),
    "running average": Trade(_running_asian, False),
    "capped floater": Trade(_floater, True, True, False),
    "swaption": Trade(
        lambda s: js.BermudanSwaption(
            s.rate(0.048),
            s.times(PERIODS[:-1] - 0.01),
            s.times(5),
            False,
            100 * s.money,
            periods=s.times(PERIODS),
        ),
        True,
        True,
        False,
    ),
    "swap": Trade(
        lambda s: js.Swap(s.rate(0.03), s.times(PERIODS), True, 100 * s.money), True, True, False
    ),
    "amortising swap": Trade(_amortising, True, True, False),
    "amortising swaption": Trade(functools.partial(_amortising, is_option=True), True, True, False),
    "callable bond": Trade(
        lambda s: js.CallableNote(s.times(PERIODS), 5 * s.money, 100 * s.money, 100 * s.money),
        True,
        True,
        False,
    ),
}


class Case(NamedTuple):
    model: str
    contract: str
    identity: str
    engine: str

    def problem(self, **setting):
        setting, market = Setting(**setting), MODELS[self.model]
        contract = CONTRACTS[self.contract].make(setting)
        return market.make(setting), js.on(market.part, contract) if market.part else contract

    @property
    def options(self):
        return {"key": jax.random.key(0), "paths": PATHS} if self.engine == "Monte Carlo" else {}

    def price(self, **setting):
        return js.price(*self.problem(**setting), **self.options)

    @property
    def is_possible(self):
        model, contract = MODELS[self.model], CONTRACTS[self.contract]
        has_lattice = model.has_lattice and contract.has_lattice
        needs = {
            "lattice against Monte Carlo": has_lattice and self.engine == "Monte Carlo",
            "built-in against a function": contract.has_function,
            "cash flows against the price": contract.is_sheet,
            "bounds around the price": self.engine == "Monte Carlo",
            "exposure against the price": self.engine == "Monte Carlo",
            "yesterday's policy against today's": self.engine == "Monte Carlo",
            "a backtest against the price": self.contract != "continuous barrier",
            "given volatilities against the model's": model.has_one_volatility,
            "a covering measure against the default": (
                self.engine == "Monte Carlo" and model.has_lattice and contract.has_lattice
            ),
        }
        has_engine = has_lattice or self.engine == "Monte Carlo"
        return (
            model.is_of_rates == contract.is_on_rates
            and has_engine
            and needs.get(self.identity, True)
        )


def agree(name, one, other, share, size=None):
    """Within their errors and a share of their size. A float stands for a figure with no error."""
    values = [float(getattr(x, "value", x)) for x in (one, other)]
    error = np.hypot(*(float(getattr(x, "stderr", 0)) for x in (one, other)))
    size = max(abs(values[1]), size or 0)
    assert error <= MOST_ERROR * size, f"{name}: the error {error:.3g} is too large for {values}"
    assert abs(values[0] - values[1]) <= ERRORS * error + share * size, (
        f"{name}: {values} ± {error:.3g}"
    )


def between_engines(case):
    agree("price", case.price(), case._replace(engine="lattice").price(), 3e-3)


def greeks_against_bumps(case):
    model, contract = case.problem()
    found, price = js.greeks(model, contract, **case.options), case.price()
    agree("price", found.price, price, 2e-3)

    def slope(name, step):
        up, down = (case.price(**{name: x}) for x in (step, -step))
        return (up.value - down.value) / (2 * step)

    # A figure that is next to nothing is judged beside this share of the price.
    size = 0.2 * abs(float(price))
    if isinstance(model, js.LocalVolatility):  # Its theta holds the fit, and a bump the quotes.
        quotes, slopes = model.surface.volatilities, found.sensitivities.surface.volatilities
        scaled = js.Estimate((quotes * slopes.value).sum(), found.vega.stderr * quotes.mean())
        agree("vega", scaled, slope("bump", 0.05), 0.03, size)
        return
    agree("theta", found.theta, slope("elapsed", 0.008), 0.05, size)
    if isinstance(model, js.Hybrid):
        model, found = _volatilities_of(model), _volatilities_of(found.sensitivities)
        terms = [(x * y.value).sum() for x, y in zip(model, found, strict=True)]
        agree("vega", sum(terms), slope("bump", 0.05), 0.05, size)
    elif hasattr(model, "volatility"):
        levels, slopes = (
            getattr(x.volatility, "values", x.volatility) for x in (model, found.sensitivities)
        )
        scaled = js.Estimate((levels * slopes.value).sum(), (levels * slopes.stderr).sum())
        agree("vega", scaled, slope("bump", 0.05), 0.03, size)


def _volatilities_of(hybrid):
    return [getattr(x.volatility, "values", x.volatility) for x in hybrid.parts.values()]


def gradient_against_greeks(case):
    model, contract = case.problem()
    slopes = eqx.filter_grad(lambda x: js.price(x, contract, **case.options).value)(model)
    found = js.greeks(model, contract, **case.options)
    if isinstance(model, js.Hybrid):
        found, slopes = dataclasses.replace(found, rho=found.rho["USD"]), slopes.parts["USD"]
    slopes = slopes.model if isinstance(model, js.Defaultable) else slopes
    curves = [slopes.forwards] if isinstance(model, js.LiborMarket) else [slopes.rate]
    curves += [slopes.projection] if isinstance(model, js.HullWhite) else []
    rho = sum(getattr(x, "values", x).sum() for x in curves if x is not None)
    agree("rho", found.rho, rho, 0.03, abs(float(found.price)) / 2)


def under_jit(case):
    model, contract = case.problem()
    agree(
        "price",
        eqx.filter_jit(lambda: js.price(model, contract, **case.options))(),
        case.price(),
        1e-3,
    )


def under_vmap(case):
    (model, contract), (bumped, _) = case.problem(), case.problem(bump=0.1)
    both = jax.tree.map(lambda *x: jnp.stack(x), model, bumped)
    found = jax.vmap(lambda x: js.price(x, contract, **case.options))(both)
    last = js.Estimate(found.value[1], found.stderr[1])
    assert found.status.ok.all(), found.status
    agree("price", last, case.price(bump=0.1), 1e-2 if found.status.doubtful.any() else 2e-3)


def in_a_book(case):
    model, contract = case.problem()
    other = case.problem(money=1.01)[1]
    first, last = case.price(), js.price(model, other, **case.options)
    # Eight of one form are priced side by side. With a key, fewer take other draws too.
    for size in (2, 8) if case.options else (8,):
        book = js.price(model, [contract] * (size - 1) + [other], **case.options)
        agree(f"first of {size}", js.Estimate(book.value[0], book.stderr[0]), first, 2e-3)
        agree(f"last of {size}", js.Estimate(book.value[-1], book.stderr[-1]), last, 2e-3)


def with_given_volatilities(case):
    model, contract = case.problem()
    volatilities = [model.volatility, case.problem(bump=0.2)[0].volatility]
    book = js.price(model, [contract] * 2, volatility=volatilities, **case.options)
    for place, bump in enumerate((0.0, 0.2)):
        found = js.Estimate(book.value[place], book.stderr[place])
        agree(f"contract {place}", found, case.price(bump=bump), 2e-3)


def from_a_covering_measure(case):
    model, contract = case.problem()
    measure = (js.LogNormal if model.positive else js.Normal).covering(model, contract)
    method = js.LongstaffSchwartz(js.PseudoRegression(measure), js.Hermite(degree=5))
    agree("price", js.price(model, contract, method=method, **case.options), case.price(), 0.03)


def as_a_function(case):
    agree("price", case.price(as_function=True), case.price(), 1e-3)


def rescaled(case):
    for money, clock in ((1e-3, 4.0), (3e4, 0.25)):
        found = case.price(money=money, clock=clock)
        agree("price", js.Estimate(found.value / money, found.stderr / money), case.price(), 1e-3)


def saved(case):
    (model, contract), fresh = case.problem(), case.price()
    with tempfile.TemporaryDirectory() as folder:
        js.save(fresh.policy, Path(folder) / "policy")
        loaded = js.load(Path(folder) / "policy")
    unpickled = pickle.loads(cloudpickle.dumps(fresh))
    np.testing.assert_array_equal(unpickled.exercise_probability, fresh.exercise_probability)
    options = case._replace(engine="Monte Carlo").options
    values = [js.price(model, contract, policy=x, **options) for x in (loaded, unpickled.policy)]
    assert values[0].value == values[1].value
    agree("price", values[0], fresh, 3e-3)


def seasoned_by_no_time(case):
    model, contract = case.problem()
    found = js.price(model, js.seasoned(contract, 0), **case.options)
    agree("price", found, case.price(), 1e-5)


def yesterdays_policy(case):
    """Nothing is due in the first tenth of a year."""
    (model, contract), today = case.problem(), case.price(elapsed=0.05)
    policy = js.fit(model, contract, key=jax.random.key(1))
    model = case.problem(elapsed=0.05)[0]
    agree(
        "price",
        js.price(model, js.seasoned(contract, 0.05), policy=policy, **case.options),
        today,
        5e-3,
    )


def along_simulated_paths(case):
    model, price = case.problem()[0], case.price()
    paths = js.simulate(model, price.policy.times, key=jax.random.key(2), paths=PATHS)
    values = np.asarray(js.backtest(price.policy, paths).discounted_cash_flows).sum(1)
    found = js.Estimate(jnp.asarray(values.mean()), jnp.asarray(values.std() / PATHS**0.5))
    agree("mean", found, price, 0.01)


def by_clause(case):
    flows = js.cash_flows(*case.problem(), **case.options).by_clause
    agree("sum", js.Estimate(flows.value.sum(), flows.stderr.sum()), case.price(), 2e-3)


def within_bounds(case):
    found = js.bounds(*case.problem(), outer_paths=256, inner_paths=256, **case.options)
    agree("lower", found.lower, case.price(), 0.03)
    agree("upper", found.upper, case.price(), 0.05)
    assert found.lower.value <= found.upper.value + ERRORS * found.upper.stderr


def exposure_today(case):
    (model, contract), times = case.problem(), [0.0, 0.1]
    if isinstance(own := getattr(contract, "contract", contract), js.American):
        # It may be exercised at any time after today, and on few steps it rightly warns.
        finer, times = js.American(own.payoff, own.maturity), [0.0]
        contract = finer if own is contract else js.on(contract.names, finer)
    found = js.exposure(model, contract, times, **case.options)
    for time in range(len(times)):
        net = found.expected_positive.value[time] + found.expected_negative.value[time]
        agree(f"value at time {time}", net, case.price(), 0.015)


IDENTITIES = {
    "lattice against Monte Carlo": between_engines,
    "Greeks against the price and bumps": greeks_against_bumps,
    "gradient against the Greeks": gradient_against_greeks,
    "eager against jit": under_jit,
    "a loop against vmap": under_vmap,
    "a book against its members": in_a_book,
    "given volatilities against the model's": with_given_volatilities,
    "a covering measure against the default": from_a_covering_measure,
    "built-in against a function": as_a_function,
    "money and time rescaled": rescaled,
    "saved against fresh": saved,
    "seasoned by no time": seasoned_by_no_time,
    "yesterday's policy against today's": yesterdays_policy,
    "a backtest against the price": along_simulated_paths,
    "cash flows against the price": by_clause,
    "bounds around the price": within_bounds,
    "exposure against the price": exposure_today,
}


def covering(strength, seed=0):
    """Few cases, among which every possible choice of `strength` features meets at least once."""
    product = itertools.product(MODELS, CONTRACTS, IDENTITIES, ("lattice", "Monte Carlo"))
    cases = [case for case in itertools.starmap(Case, product) if case.is_possible]
    cases = [cases[n] for n in np.random.RandomState(seed).permutation(len(cases))]
    meetings = {case: set(itertools.combinations(case, strength)) for case in cases}
    left, chosen = set().union(*meetings.values()), []
    while left:
        chosen.append(max(cases, key=lambda case: len(meetings[case] & left)))
        left -= meetings[chosen[-1]]
    return chosen


def check(case):
    IDENTITIES[case.identity](case)
