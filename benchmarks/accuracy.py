"""Prices with no tuning arguments against independent values."""

from functools import partial

import jax

import jaxstop as js
from reference import cases

from .harness import figure, key, once, progress, save, shown, start, table

quick = start(__doc__)
rows, ax = [], figure()
selected = [*cases.group("default"), *cases.group("rare"), *cases.group("markets")]
for case in progress(selected[5:6] if quick else selected):
    if case["group"] == "markets":
        jax.clear_caches()  # so many programs would exhaust the process's memory maps
    model, option = cases.problem(case)
    price = partial(js.price, model, option, key=key())
    result, truth = price(), case["value"]
    if case["group"] == "markets":
        other = price(method=js.choose_method(model, option, regression="pseudo"))
    else:
        other = js.price(model, cases.with_plain_payoff(option), key=key())
    interval = ""
    if case["group"] == "markets" and not isinstance(option, js.American):
        ends = js.bounds(model, option, policy=result.policy, key=key()).interval()
        interval = "{:.4f} to {:.4f}".format(*ends)
    loss, error = float(100 * (1 - result.value / truth)), float(100 * result.stderr / truth)
    rows.append(
        {
            "case": case["name"],
            "reference": f"{truth:g}",
            "price": shown(result),
            "under, %": f"{loss:.3f}",
            "error, %": f"{error:.3f}",
            "warm, s": once(price)[1],
            "plain payoff, or pseudo regression": shown(other),
            "95% bounds": interval,
        }
    )
    ax.errorbar(len(rows), loss, 2 * error, fmt="o", color="C0")
table(rows)
ax.axhline(0, color="0.6")
ax.set(xlabel="case", ylabel="% under the reference, with two errors")
save(ax, "accuracy")
