"""Members that a wrapper takes from what it wraps."""

import operator

from jaxtyping import PyTree


def forwarded(path: str) -> PyTree:
    """A member that is read from a field, or from a part of one, such as "payoff.is_smooth"."""
    return property(operator.attrgetter(path))
