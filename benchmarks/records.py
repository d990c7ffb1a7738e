"""Intervals for max-calls and callable notes, beside Becker, Cheridito and Jentzen's (2019)."""

from functools import cache, partial

import jax

import jaxstop as js
from reference import cases

from .harness import QUICK, key, once, progress, start, table

options = {"paths": 2**12, "outer_paths": 64, "inner_paths": 64} if QUICK else {}


def measure(case, is_plain=False):
    model, option = cases.problem(case)
    name = case["name"].removeprefix("max-call, ").removesuffix(", spot 100")
    name = name.replace("unlike", "different").replace("like", "identical")
    jax.clear_caches()
    contract = cases.with_plain_payoff(option) if is_plain else option
    found, seconds = once(partial(js.bounds, model, contract, key=key(), **options))
    (low, high), (their_low, their_high) = map(float, found.interval()), case["interval"]
    return {
        "case": name + (", as a plain function" if is_plain else ""),
        "jaxstop": f"{low:.3f} to {high:.3f}",
        "published": f"{their_low:.3f} to {their_high:.3f}",
        "ratio of widths": f"{(high - low) / (their_high - their_low):.2f}",
        "cold, s": round(seconds),
        "published, s": case["seconds"],
    }


@cache
def max_calls():
    rows = list(map(measure, progress(cases.group("record")[: 1 if QUICK else None])))
    five = [case for case in cases.group("record") if cases.problem(case)[0].assets == 5]
    return rows if QUICK else rows + [measure(case, is_plain=True) for case in five]


def main():
    start(__doc__)
    table(max_calls())
    if not QUICK:
        table(list(map(measure, progress(cases.group("notes_record")))))


if __name__ == "__main__":
    main()
