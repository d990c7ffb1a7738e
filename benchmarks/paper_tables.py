"""Both tables of Bayer, Redmann and Schoenmakers, ours beside the published figures."""

import jaxstop as js
from reference import cases

from .harness import figure, key, progress, save, shown, start, table

COLUMNS = ("pseudo", "standard")

quick = start(__doc__)
rows, ax = [], figure()
for case in progress(cases.group("paper")[:2] if quick else cases.group("paper")):
    row, misses = {"case": case["name"], "recursion": case["recursion"]}, []
    for column in COLUMNS:
        method = cases.paper_method(case, column, 2**17 if quick else None)
        result = js.price(
            *cases.problem(case), method=method, paths=2**14 if quick else 2**22, key=key()
        )
        miss, allowed = float(result.value) - case[column], 0.05 + 2 * float(result.stderr)
        row |= {column: shown(result), f"{column}, published": f"{case[column]:.3f}"}
        ax.errorbar(
            len(rows),
            miss,
            result.stderr,
            fmt="o",
            color=f"C{len(misses)}",
            label=None if rows else column,
        )
        misses.append(abs(miss) <= allowed)
    rows.append(row | {"within 0.05 + 2 errors": all(misses)})
table(rows)
ax.axhspan(-0.05, 0.05, color="0.9", zorder=0)
ax.set(xlabel="row", ylabel="ours less published")
ax.legend()
save(ax, "paper_tables")
