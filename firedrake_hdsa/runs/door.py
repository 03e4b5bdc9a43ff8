"""The core's one door to the package `files`, which it can do without."""

import importlib
from collections.abc import Iterable, Sequence
from types import ModuleType

from firedrake import Function

from ..errors import HDSAError
from ..fields.data import Name, StateData, Time
from ..fields.vectors import Space
from .notes import note


def files() -> ModuleType:
    try:
        return importlib.import_module("..files", __package__)
    except ImportError as error:
        raise HDSAError(
            f"Data that is no Function needs the package firedrake_hdsa.files ({error}). Install "
            "firedrake-hdsa whole, or pass a Function."
        ) from error


def holds_names(data: object) -> bool:
    """Whether ``data`` has named fields, unlike a Function or a pair (points, values)."""
    if data is None or isinstance(data, (Function, list, tuple)):
        return False
    return files().holds_names(data)


def load_steps(
    V: Space,
    data: StateData,
    name: Name,
    times: Iterable[Time] | None,
    wanted: Sequence[bool],
    coordinates: Name = None,
    format: str | None = None,
) -> list[list[StateData]]:
    """What ``data`` holds for each field of ``V``, at these times or at all. It is noted."""
    steps, line = files().load_steps(V, data, name, times, wanted, coordinates, format)
    note(line)
    return steps
