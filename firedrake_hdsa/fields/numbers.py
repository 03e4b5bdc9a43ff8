"""A control of a few numbers, by the names that the user gave their Functions."""

import re
from collections.abc import Sequence

from firedrake import Function

from .vectors import is_real

MAX_SHOWN_NUMBERS = 12  # a report or a table leaves out a control of more


def number_name(function: Function) -> str | None:
    """The name of a Function in R spaces, unless Firedrake has made it up."""
    is_named = not re.fullmatch(r"function_\d+", function.name())
    return function.name() if is_named and all(map(is_real, function.function_space())) else None


def named_numbers(functions: Sequence[Function]) -> dict[str, float]:
    """The values of those ``functions`` that are in R spaces.

    One with no name of its own, or with another's, is called by its place: z0, z1 and so on.
    """
    names = list(map(number_name, functions))
    found = {}
    for place, (function, name) in enumerate(zip(functions, names)):
        if all(map(is_real, function.function_space())):
            label = name if name and names.count(name) == 1 else f"{name or 'z'}{place}"
            values = [float(value) for dat in function.dat for value in dat.data_ro.ravel()]
            for index, value in enumerate(values):
                found[f"{label}[{index}]" if len(values) > 1 else label] = value
    return found


def shown_numbers(functions: Sequence[Function]) -> dict[str, float]:
    """The `named_numbers`, if they are few."""
    found = named_numbers(functions)
    return found if len(found) <= MAX_SHOWN_NUMBERS else {}
