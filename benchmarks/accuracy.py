"""Prices with no tuning arguments against independent values."""

from functools import cache, partial

import jaxstop as js
from reference import cases

from .harness import QUICK, key, progress, race, shown, start, table


def on_the_lattice(model, option):
    try:
        return shown(js.price(model, option))
    except ValueError:
        return ""  # The state is more than one number.


def measure(case):
    model, option = cases.problem(case)
    timing = race({"": partial(js.price, model, option, key=key())}, 3)[""]
    return {
        "case": case["name"],
        "reference": f"{case['value']:g}",
        "lattice": on_the_lattice(model, option),
        "Monte Carlo": shown(timing.result),
        "its miss, %": f"{100 * (timing.result.value / case['value'] - 1):.3f}",
        "its time, s": timing.warm,
    }


@cache
def prices():
    selected = cases.group("default") + cases.group("rare") + cases.group("markets")
    return list(map(measure, progress([cases.named("put, 4 dates")] if QUICK else selected)))


def as_a_function(case):
    model, option = cases.problem(case)
    result = js.price(model, cases.with_plain_payoff(option), key=key())
    return {"case": case["name"], "with the payoff as a plain function": shown(result)}


def pseudo_and_bounds(case):
    model, option = cases.problem(case)
    method = js.choose_method(model, option, regression="pseudo")
    return {
        "case": case["name"],
        "pseudo regression": shown(js.price(model, option, method=method, key=key())),
        "95% bounds": "{:.4f} to {:.4f}".format(*js.bounds(model, option, key=key()).interval()),
    }


def main():
    start(__doc__)
    table(prices())
    options = cases.group("default") + cases.group("rare")
    table(list(map(as_a_function, [cases.named("put, 4 dates")] if QUICK else options)))
    if not QUICK:
        table(list(map(pseudo_and_bounds, cases.group("markets"))))


if __name__ == "__main__":
    main()
