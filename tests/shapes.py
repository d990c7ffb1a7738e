"""Check annotations and shapes inside the package while the tests run."""

import inspect

import beartype
import jaxtyping

_check = beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))
_jaxtyped = jaxtyping.jaxtyped

ENTRY_MODULES = (
    "jaxstop.defaults.choose_method",
    "jaxstop.files.save_and_load",
    "jaxstop.lattice.engine",
    "jaxstop.market.dates",
    "jaxstop.monte_carlo.engine",
    "jaxstop.monte_carlo.options",
    "jaxstop.monte_carlo.setup",
    "jaxstop.plots",
    "jaxstop.verbs",
)


def checked(function):
    return function if _is_left_alone(function) else _check(function)


def _is_left_alone(function):
    """Whatever takes a user's input is left alone, since it answers a wrong type itself."""
    hints = str(function.__annotations__)
    takes_input = (
        function.__module__.startswith(ENTRY_MODULES)
        or function.__name__.startswith(("as_", "__init__"))
        or "HasArray" in hints  # in `Numbers`
        or "numpy.integer" in hints  # in `Count`
    )
    # beartype resolves `Self` only on whole classes, and `EitherArray` code may return NumPy's.
    is_beyond_it = "Self" in hints or "ndarray" in hints or "Values" in hints
    # A nested function is defined anew in every trace, and its checker would be built anew too.
    is_nested = "<locals>" in function.__qualname__
    return takes_input or is_beyond_it or is_nested


def jaxtyped_where_needed(*, typechecker):
    """jaxtyping's wrapper slows every call, and only a function with shapes has any use for it."""

    def decorate(item):
        if inspect.isfunction(item):
            has_shapes = "jaxtyping" in str(item.__annotations__)
            if _is_left_alone(item) or not has_shapes:
                return checked(item)
        return _jaxtyped(item, typechecker=typechecker)

    return decorate
