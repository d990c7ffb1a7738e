"""Identities on cases in which every two of the models, contracts, verbs and engines meet."""

import warnings

from reference import identities

from .harness import QUICK, progress, start, table


def main():
    start(__doc__)
    cases, faults = identities.covering(2), {}
    cases = (
        [case for case in cases if case.identity == "money and time rescaled"][:1]
        if QUICK
        else cases
    )
    for case in progress(cases):
        try:
            with warnings.catch_warnings(action="error"):
                identities.check(case)
        except (AssertionError, ValueError, Warning) as error:
            faults[case] = error
            print(*case, sep=", ", end=f": {error}\n", flush=True)
    table([{"cases": len(cases), "faults": len(faults)}])
    assert not faults


if __name__ == "__main__":
    main()
