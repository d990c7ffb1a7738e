"""`python -m jaxstop --check`: a dozen problems with known values, on the default device."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax

import jaxstop as js

# A figure may miss by this many of its own errors, beyond what its problem allows. An error counts
# up to this share of the truth, or a broken one would excuse any miss.
_ERRORS, _LARGEST_ERROR = 4, 1e-3


class Check(NamedTuple):
    name: str
    estimate: Callable[[], js.Estimate]
    truth: float
    allowance: float  # a share of the truth, for its own error and for the loss of a fitted policy


def checks() -> list[Check]:
    """The truths are from fine grids or QuantLib's finite differences, unless a comment says."""
    key, market = jax.random.key(0), js.BlackScholes(36.0, 0.06, 0.2)
    quarterly, weekly = (js.Bermudan(js.Put(40.0), js.evenly_spaced(1.0, n)) for n in (4, 50))
    american, monthly = js.American(js.Put(40.0), 1.0), js.evenly_spaced(1.0, 12)
    put = js.Bermudan(js.Put(100.0), monthly)
    merton = js.Merton(100.0, 0.05, 0.15, jump_intensity=0.1, jump_mean=-0.9, jump_std=0.45)
    heston = js.Heston(100.0, 0.04, 0.0348, 1.15, 0.0348, 0.39, -0.64)
    rates = js.HullWhite(0.04875, 0.05, 0.006)
    swaption = js.BermudanSwaption(0.05, [1, 2, 3, 4, 5], 6, notional=100.0)
    gas = js.MeanReverting(16.0, 0.03, 0.9, mean_reversion=6.0, long_price=18.0)
    costs = {"injection_cost": 0.1, "withdrawal_cost": 0.2}
    store = js.Storage(js.evenly_spaced(1.0, 52), 20, 2, 3, initial=10, final=10, **costs)
    two, five = (js.BlackScholes([100.0] * assets, 0.05, 0.2, 0.1) for assets in (2, 5))
    max_call = js.Bermudan(js.MaxCall(100.0), js.evenly_spaced(3.0, 9))
    projection = js.PseudoRegression(js.LogNormal(4.50017, 0.26))
    paper = js.TsitsiklisVanRoy(projection, js.Hermite(degree=5), paths=2_000_000)
    network = js.choose_method(market, quarterly, regression="network")

    def priced(
        model: js.Model, contract: js.Contract, method: js.Method | None = None
    ) -> Callable[[], js.Estimate]:
        return lambda: js.price(model, contract, method=method, key=key)

    def delta() -> js.Estimate:
        def value(spot: float) -> jax.Array:
            return js.price(js.BlackScholes(spot, 0.06, 0.2), quarterly, key=key).value

        slope = jax.grad(value)(36.0)
        return js.Estimate(slope, 0 * slope)

    return [
        Check("lattice: put, 50 dates", lambda: js.price(market, weekly), 4.47781, 1e-4),
        Check("lattice: American put", lambda: js.price(market, american), 4.48667, 1e-4),
        Check("lattice: Merton put", lambda: js.price(merton, put), 7.08985, 1e-4),
        Check("lattice: swaption", lambda: js.price(rates, swaption), 1.30479, 3e-4),
        Check("lattice: gas store", lambda: js.price(gas, store), 137.8384, 1e-4),
        Check("Monte Carlo: put, 4 dates", priced(market, quarterly), 4.36156, 3e-4),
        Check("jax.grad: delta of that put", delta, -0.666206, 2e-3),
        Check(
            "upper bound of that put",
            lambda: js.bounds(market, quarterly, key=key).upper,
            4.36156,
            1e-3,
        ),
        Check("network: put, 4 dates", priced(market, quarterly, network), 4.36156, 1e-3),
        Check("Monte Carlo: Heston put", priced(heston, put), 5.49177, 2e-3),
        # Becker, Cheridito and Jentzen (2019), Deep optimal stopping.
        Check("Monte Carlo: max-call, 5 assets", priced(five, max_call), 26.159, 1e-3),
        # Bayer, Redmann and Schoenmakers, whose figure has a standard error of 0.008.
        Check("pseudo regression: max-call, 2 assets", priced(two, max_call, paper), 13.884, 2e-3),
    ]


def timed_twice(estimate: Callable[[], js.Estimate]) -> tuple[js.Estimate, float, float]:
    """The estimate, and the seconds of its first call and of its second."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(estimate())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], seconds[1]


def all_pass(chosen: Iterable[Check] | None = None) -> bool:
    """Print a line for each check, and a verdict."""
    print(f"jaxstop {js.__version__} with JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    print(" " * 38 + "      value       true      miss  allowed  first, s  later, s")
    failures = 0
    for name, estimate, truth, allowance in checks() if chosen is None else chosen:
        found, first, later = timed_twice(estimate)
        miss = float(found.value) - truth
        error = min(float(found.stderr), _LARGEST_ERROR * abs(truth))
        allowed = allowance * abs(truth) + _ERRORS * error
        is_right = abs(miss) <= allowed
        failures += not is_right
        print(
            f"{name:38}{float(found.value):11.5f}{truth:11.5f}{miss:10.1e}{allowed:9.0e}"
            f"{first:10.1f}{later:10.3f}  {'ok' if is_right else 'WRONG'}",
            flush=True,
        )
    print(f"{failures} of the figures are wrong." if failures else "All the figures are right.")
    return not failures
