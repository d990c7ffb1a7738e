"""Read format 2, by rewriting its description as one of format 3.

This file is frozen, and imports nothing of the package.
"""

from jaxtyping import PyTree


def upgrade(policy: PyTree) -> PyTree:
    """In format 2 the grids of an American held its payoff. Now they wrap any terms."""
    terms = policy["fields"]["_terms"]
    if terms["class"] == "RichardsonGrids":
        payoff = terms["fields"].pop("payoff")
        terms["fields"]["inner"] = {"class": "SingleExercise", "fields": {"payoff": payoff}}
    return policy
