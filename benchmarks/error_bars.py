"""Are the error bars honest? Spread and coverage over 200 keys, with a new fit for each."""

import dataclasses

import numpy as np

import jaxstop as js
from reference import cases

from .harness import figure, key, progress, save, start, table

quick = start(__doc__)
seeds = range(4 if quick else 200)
samplers = {"Sobol": js.Sobol(), "antithetic": js.Antithetic(), "independent": js.Independent()}
rows, ax = [], figure()
for name in ("put, 4 dates", "max-call, 2 assets, spot 90")[: 1 if quick else None]:
    case = cases.named(name)
    problem = cases.problem(case)
    for label, sampler in list(samplers.items())[: 1 if quick else None]:
        method = dataclasses.replace(js.choose_method(*problem), sampler=sampler)
        results = [
            js.price(*problem, method=method, paths=2**17, key=key(seed))
            for seed in progress(seeds)
        ]
        values, errors = np.array([(result.value, result.stderr) for result in results]).T
        ratio = float(values.std(ddof=1) / np.sqrt(np.mean(errors**2)))
        rows.append(
            {"case": name, "sampler": label, "spread / stated error": ratio, "95% bounds cover": ""}
        )
        ax.hist((values - values.mean()) / errors, 20, histtype="step", label=f"{name}, {label}")
        if label == "Sobol":
            sizes = {"paths": 2**17, "outer_paths": 256, "inner_paths": 256}
            ends = np.array(
                [
                    js.bounds(
                        *problem, policy=results[seed].policy, key=key(seed), **sizes
                    ).interval()
                    for seed in progress(seeds)
                ]
            )
            covers = (ends[:, 0] <= case["value"]) & (case["value"] <= ends[:, 1])
            rows[-1]["95% bounds cover"] = f"{covers.sum()} of {len(seeds)}"
table(rows)
ax.set(xlabel="price less its mean, in stated errors", ylabel="keys")
ax.legend(fontsize="small")
save(ax, "error_bars")
