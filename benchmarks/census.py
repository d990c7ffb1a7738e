"""Count a program's kernels, which unlike its time does not depend on the machine's load."""

import re
from typing import NamedTuple

_NO_KERNEL = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "copy",
}


class Census(NamedTuple):
    kernels: int
    launches: int


def census(text):
    """From XLA's optimised HLO. A branch counts its dearer side; a loop of unknown length, once."""
    blocks = re.findall(r"^(ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)*)\}", text, re.MULTILINE)
    instructions = {name: body.splitlines() for _, name, body in blocks}
    kernels = set()

    def launches(computation):
        return sum(cost(line, computation) for line in instructions[computation])

    def cost(line, computation):
        operation = re.search(r" = .*? ([a-z][\w-]*)\(", line)[1]
        if operation == "while":
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)', line)
            return (int(turns[1]) if turns else 1) * launches(_named("body", line))
        if operation == "conditional":
            return max(map(launches, _branches(line)))
        if operation == "call":
            return launches(_named("to_apply", line))
        if operation in _NO_KERNEL:
            return 0
        kernels.add((computation, line))
        return 1

    total = launches(next(name for is_entry, name, _ in blocks if is_entry))
    return Census(len(kernels), total)


def _named(attribute, line):
    return re.search(attribute + r"=%?([\w.-]+)", line)[1]


def _branches(line):
    if listed := re.search(r"branch_computations=\{(.*?)\}", line):
        return re.findall(r"[\w.-]+", listed[1])
    return [_named(side, line) for side in ("true_computation", "false_computation")]
