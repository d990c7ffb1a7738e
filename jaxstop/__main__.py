"""`python -m jaxstop` prices the five-asset Bermudan max-call."""

import argparse
import sys

import jax

import jaxstop as js
from jaxstop.self_check import all_pass, timed_twice


def demo() -> None:
    model = js.BlackScholes(spot=[100.0] * 5, rate=0.05, volatility=0.2, dividend_yield=0.1)
    option = js.Bermudan(js.MaxCall(strike=100.0), dates=js.evenly_spaced(maturity=3.0, count=9))
    print("Bermudan max-call on 5 assets, 9 dates in 3 years", flush=True)
    result, first, later = timed_twice(lambda: js.price(model, option, key=jax.random.key(0)))
    print(f"price   {js.Estimate(result.value, result.stderr)} (one standard error)")
    print(f"device  {jax.devices()[0].device_kind}")
    print(f"time    {later:.2f} s, or {first:.1f} s with compiling")


def main() -> None:
    parser = argparse.ArgumentParser("python -m jaxstop", description=__doc__)
    parser.add_argument(
        "--check",
        action="store_true",
        help="price a dozen problems with known values instead, to verify this device",
    )
    if parser.parse_args().check:
        sys.exit(0 if all_pass() else 1)
    demo()


if __name__ == "__main__":
    main()
