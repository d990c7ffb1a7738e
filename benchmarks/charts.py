"""The charts of the manual, each drawn from the rows of a table."""

import numpy as np
from matplotlib.figure import Figure

OURS, THEIRS = "#2a6f97", "#d9772b"


def panels(count, height=3.6):
    return Figure((10, height), layout="constrained").subplots(1, count)


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def grouped(rows, name):
    return {row[name]: [x for x in rows if x[name] == row[name]] for row in rows}


def peers(rows):
    cases = grouped(rows, "case")
    for ax, case in zip(panels(2, 4.4), ("max-call", "put"), strict=True):
        for number, row in enumerate(cases[case]):
            seconds, error = (
                [float(row["warm, s"]), float(row["cold, s"])],
                float(row["total error"]),
            )
            style = {"color": f"C{number}", "marker": "o" if "jaxstop" in row["library"] else "s"}
            ax.loglog(seconds, [error] * 2, linestyle=":", fillstyle="none", **style)
            ax.loglog(seconds[0], error, linestyle="", label=row["library"], **style)
        ax.set(title=case, xlabel="seconds: warm filled, cold hollow", ylabel="total error")
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    return ax


def records(rows):
    rows = [row for row in rows if "function" not in row["case"]]
    ax, places = panels(1), np.arange(len(rows))
    ours, theirs = (
        np.array([row[name].split(" to ") for row in rows], float).T
        for name in ("jaxstop", "published")
    )
    for ends, shift, color, label in (
        (theirs, -0.1, THEIRS, "published"),
        (ours, 0.1, OURS, "jaxstop"),
    ):
        percent = 100 * (ends / theirs.mean(0) - 1)
        ax.vlines(places + shift, *percent, color=color, linewidth=6, label=label)
    ax.set_xticks(places, [row["case"].replace(" assets", "").replace(" ", "\n") for row in rows])
    ax.set(xlabel="assets", ylabel="% from the published middle", title="95% intervals")
    ax.legend()
    return ax


def paper(rows):
    ax = panels(1)
    places = np.arange(len(rows))
    bars = {
        "pseudo regression": OURS,
        "NumPy pseudo regression": "#9fc3d9",
        "least squares": THEIRS,
    }
    for shift, (name, color) in enumerate((bars | {"NumPy least squares": "#f0c4a0"}).items()):
        ax.bar(places + 0.2 * (shift - 1.5), column(rows, name), 0.2, color=color, label=name)
    ax.set_xticks(places, [row["case"] for row in rows])
    ax.set(ylabel="seconds to fit, warm")
    ax.legend()
    return ax


def regressions(every_row):
    cases = grouped(every_row, "case")
    for ax, (case, rows) in zip(panels(2), cases.items(), strict=False):
        for name, own in grouped(rows, "regression").items():
            seconds, gaps, errors = (column(own, x) for x in ("fit, s", "gap, %", "its error"))
            ax.errorbar(seconds, gaps, 2 * errors, marker="o", capsize=3, label=name)
        ax.set(title=case, xlabel="seconds to fit", ylabel="duality gap, % of the price")
        ax.set(xscale="log", yscale="log", ylim=(0.01, 3))
        ax.tick_params(which="minor", labelbottom=False)
    ax.legend()
    return ax


def draw(tables, folder):
    charts = {"peers": peers, "records": records, "paper times": paper, "regressions": regressions}
    for name, chart in charts.items():
        chart(tables[name]).figure.savefig(folder / f"{chart.__name__}.png", dpi=110)
