"""Prices with no tuning arguments against independent values."""

from functools import partial

import jaxstop as js
from reference import cases

from .harness import figure, key, progress, race, save, shown, start, table


def plain(model, option, policy):
    result = js.price(model, cases.with_plain_payoff(option), key=key())
    return {"as a plain function": shown(result)}


def pseudo_and_bounds(model, option, policy):
    method = js.choose_method(model, option, regression="pseudo")
    interval = js.bounds(model, option, policy=policy, key=key()).interval()
    return {
        "pseudo regression": shown(js.price(model, option, method=method, key=key())),
        "95% bounds": "{:.4f} to {:.4f}".format(*interval),
    }


def measure(case, others):
    model, option = cases.problem(case)
    price = partial(js.price, model, option, key=key())
    result, truth = price(), case["value"]
    return {
        "case": case["name"],
        "reference": f"{truth:g}",
        "price": shown(result),
        "under, %": round(float(100 * (1 - result.value / truth)), 3),
        "error, %": round(float(100 * result.stderr / truth), 3),
        "warm, s": race({"": price}, 3)[""].warm,
    } | others(model, option, result.policy)


quick = start(__doc__)
tables = [
    (cases.group("default") + cases.group("rare"), plain),
    (cases.group("markets"), pseudo_and_bounds),
]
rows = []
for selected, others in [([cases.named("put, 4 dates")], plain)] if quick else tables:
    rows += [measure(case, others) for case in progress(selected)]
    table(rows[-len(selected) :])
ax = figure()
losses, errors = ([row[column] for row in rows] for column in ("under, %", "error, %"))
ax.errorbar(range(len(rows)), losses, [2 * error for error in errors], fmt="o")
ax.axhline(0, color="0.6")
ax.set(xlabel="case, in the tables' order", ylabel="% under the reference, with two errors")
save(ax, "accuracy")
