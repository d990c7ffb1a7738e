"""Measure every figure that the README and the manual quote, and write their tables and charts.

A page marks the place of each by a comment with its name, and a comment that says `end`.
"""

import re
import shutil
import tempfile
from pathlib import Path

from . import (
    accuracy,
    books,
    cash_flows,
    charts,
    derivatives,
    error_bars,
    hybrids,
    ladder,
    learning,
    markets,
    netting_sets,
    paper_tables,
    paper_timing,
    peers,
    quadrature,
    records,
    sheets,
    waits,
)
from .harness import QUICK, hardware, in_fresh_process, markdown, start, table

ROOT = Path(__file__).parent.parent
PAGES = "README.md", "docs/benchmarks.md"
TABLES = {
    "accuracy": accuracy.prices,
    "cash flows": cash_flows.prices,
    "sheets": sheets.price_table,
    "sheet greeks": sheets.greeks_table,
    "smiles": markets.smile_prices,
    "markets": markets.summary,
    "hybrids": hybrids.prices,
    "error bars": error_bars.coverage,
    "records": records.max_calls,
    "greeks": derivatives.accuracy,
    "gradients": derivatives.costs,
    "first calls": waits.first_calls,
    "americans": quadrature.americans,
    "stores": quadrature.stores,
    "books": books.on_shared_paths,
    "swap book": netting_sets.swaps,
    "exposures": netting_sets.one_option,
    "cva times": netting_sets.cva_times,
    "cva gradient": netting_sets.gradient_against_bumps,
    "peers": peers.comparison,
    "paper prices": paper_tables.prices,
    "paper times": paper_timing.seconds_to_fit,
    "ladders": ladder.ladders,
    "regressions": learning.three_regressions,
}


def headlines(tables):
    def row(name, *starts):
        """The first of a table whose leading cells start so. A quick run may lack it."""
        rows = tables[name]
        found = (x for x in rows if all(map(str.startswith, map(str, x.values()), starts)))
        return next(found, rows[0]) if QUICK else next(found)

    def americans(pricer):
        """Milliseconds for one option are seconds for a thousand."""
        _, error, _, milliseconds = row("americans", pricer).values()
        return f"{milliseconds:.2g} s, with a typical error of {error:.0e}"

    def max_call(library):
        found = row("peers", "max-call", library)
        return f"{found['price']} in {found['warm, s']:.2g} s"

    bounds, gradient = row("records", "5 identical assets"), row("gradients", "5")
    ratio = row("paper times", "5 assets")["least squares / pseudo regression"]
    results = {
        "1,000 American options, under `jit` and `vmap`": americans("jaxstop, `jit"),
        "The same by QuantLib's finite differences, scaled up from 100 of them": americans(
            "QuantLib, finite"
        ),
        "The same by QuantLib's fixed-point method, which serves no other contract": americans(
            "QuantLib, `QdFpAmericanEngine`, fast"
        ),
        "The Bermudan max-call on five assets": max_call("jaxstop, defaults"),
        "The same by QuantLib's Monte Carlo": max_call("QuantLib"),
        "95% bounds on that max-call": f"{bounds['jaxstop']}; published: {bounds['published']}",
        f"The gradient of its price in {gradient['parameters']} parameters": (
            f"{gradient['gradient, in prices']:.1f} times the cost of a price"
        ),
        "Fitting its policy as in Bayer, Redmann and Schoenmakers": (
            f"pseudo regression is {ratio:.0f} times as fast as least squares"
        ),
    }
    return [{"Problem": problem, "Result": result} for problem, result in results.items()]


def write(tables, root):
    texts = {name: markdown(rows) for name, rows in tables.items()}
    texts["headlines"] = markdown(headlines(tables))
    texts["hardware"] = f"All were measured in one run on {hardware()}."
    for page in PAGES:
        marked = r"(<!-- ([a-z ]+) -->\n).*?(<!-- end -->)"
        old = (root / page).read_text()
        new = re.sub(marked, lambda x: f"{x[1]}\n{texts[x[2]]}\n\n{x[3]}", old, flags=re.DOTALL)
        (root / page).write_text(new)
    charts.draw(tables, root / "docs" / "pictures")


def main():
    start(__doc__)
    tables = {}
    for name, measure in TABLES.items():
        # A process of its own keeps a table's cold times cold.
        tables[name] = measure() if QUICK else in_fresh_process(measure)
        table(tables[name])
    if not QUICK:
        write(tables, ROOT)
        return
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "docs", Path(folder, "docs"))
        shutil.copy(ROOT / "README.md", folder)
        write(tables, Path(folder))


if __name__ == "__main__":
    main()
