"""Random stores, swings, swaptions and callable bonds on real calendars, against exact values."""

from reference import untidy

from .harness import QUICK, key, progress, start, table

# Where the lattice can serve, this many cases go by before one is priced by Monte Carlo.
SAMPLED_EVERY = 7


def summary(name, outcomes, sampled):
    silent = [abs(outcome.miss) for outcome in outcomes if not outcome.warning]
    return {
        "family": name,
        "cases": len(outcomes),
        "by Monte Carlo": sampled,
        "warn": len(outcomes) - len(silent),
        "off in silence": sum(miss > 1 for miss in silent),
        "worst silent miss / allowed": float(max(silent, default=0.0)),
    }


def main():
    start(__doc__)
    rows = []
    for name, family in untidy.FAMILIES.items():
        outcomes, sampled = [], 0
        for number in progress([9] if QUICK else range(300)):
            trade = family(number)
            is_sampled = trade.needs_key or number % SAMPLED_EVERY == 0
            sampled += is_sampled
            outcomes.append(found := untidy.outcome(trade, key(number) if is_sampled else None))
            if found.warning or abs(found.miss) > 1:
                print(name, number, trade.kind, found, flush=True)
        rows.append(summary(name, outcomes, sampled))
    table(rows)


if __name__ == "__main__":
    main()
