"""`python -m jaxstop` prices the five-asset Bermudan max-call."""

import time

import jax

import jaxstop as js


def main() -> None:
    model = js.BlackScholes(spot=[100.0] * 5, rate=0.05, volatility=0.2, dividend_yield=0.1)
    option = js.Bermudan(js.MaxCall(strike=100.0), dates=js.evenly_spaced(maturity=3.0, count=9))
    print("Bermudan max-call on 5 assets, 9 dates in 3 years", flush=True)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(js.price(model, option, key=jax.random.key(0)))
        seconds.append(time.perf_counter() - start)
    print(f"price   {js.Estimate(result.value, result.stderr)} (one standard error)")
    print(f"device  {jax.devices()[0].device_kind}")
    print(f"time    {seconds[1]:.2f} s, or {seconds[0]:.1f} s with compiling")


if __name__ == "__main__":
    main()
