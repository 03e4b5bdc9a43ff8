"""The state of one run: from the shapes that users give it in to one vector for each field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from firedrake import Function

from ..errors import HDSAError
from ..fields.ensemble import failing_together
from ..fields.layout import Layout, as_list
from ..fields.reporting import stage
from ..fields.vectors import Vector, space_key
from .opening import holds_names, load_fields, opened
from .transfer import StateData, load_steps, read_field, split_fields

StateVectors: TypeAlias = list[Vector | None]  # for each field; None if it is left out


@dataclass(frozen=True)
class StateShape:
    """What a run has to give."""

    layout: Layout
    reads: Sequence[bool | None]  # for each field, whether the objective needs it, if that is known
    # For each item of the user's state: its name, the times that the objective reads it, and how
    # many more there are at the start, where it is given and needs no correction.
    series: Sequence[tuple[str, int, int]]

    @classmethod
    def of(cls, layout: Layout) -> "StateShape":
        """Where no tape tells more. A file must then have all fields."""
        return cls(layout, [None] * len(layout.fields), [("", 1, 0)] * len(layout.spaces))


def _wanted(shape: StateShape, entry: int) -> list[bool]:
    fields = zip(shape.reads, shape.layout.fields)
    return [read is not False for read, field in fields if field.entry == entry]


def _stored_steps(shape: StateShape, entry: int, data: StateData) -> list[StateData]:
    """All the times in a file."""
    space, wanted = shape.layout.spaces[entry], _wanted(shape, entry)
    with failing_together(space.comm, "rank {}"), opened(data, space) as source:
        steps = range(len(source.times) or 1)
        loaded = [load_fields(source, space, None, step, wanted) for step in steps]
    return [fields if len(space) > 1 else fields[0] for fields in loaded]


def _time_steps(shape: StateShape, item: StateData, index: int, name: str) -> list[StateData]:
    label, count, given = shape.series[index]
    if count == 1 or item is None:
        return [item] * count
    is_list = isinstance(item, (list, tuple)) and not isinstance(next(iter(item), 0), np.ndarray)
    steps: list[StateData] = as_list(item) if is_list else [item]
    if len(steps) == 1 and holds_names(steps[0]):
        steps = _stored_steps(shape, sum(count for _, count, _ in shape.series[:index]), steps[0])
    if len(steps) not in (count, count + given):
        raise HDSAError(
            f"{name} has {len(steps)} item(s) for {label}, but the objective reads {label} at "
            f"{count} times. Give a list of {count} states, in order: from a file, by "
            "as_function(V, path, time=[...]). To correct only some steps, append Control(u) to a "
            "list at each of them, and pass that list as state."
        )
    return steps[-count:]


def _entries(shape: StateShape, state: StateData, name: str) -> list[StateData]:
    """One item for each Function of the layout."""
    states, series = shape.layout, shape.series
    if len(series) < len(states.spaces):
        # Time steps come as one list for each item of the state, or all in one list.
        items: list[StateData] = as_list(state)
        if len(series) == 1 and len(items) > 1:
            items = [state]
        elif len(items) == len(states.spaces):
            return items
        if len(items) == len(series):
            return [
                step for i, item in enumerate(items) for step in _time_steps(shape, item, i, name)
            ]
        counts = ", ".join(f"{count} for {label}" for label, count, _ in series)
        raise HDSAError(
            f"{name} has {len(items)} item(s), but {len(series)} are needed, with a list for each "
            f"that the objective reads several times: {counts}."
        )
    if len(states.spaces) > 1:
        if holds_names(state) and len(set(map(space_key, states.spaces))) == 1:
            state = _stored_steps(shape, 0, state)
        # The fields of one mixed Function may be listed as the state.
        return states.items(state.subfunctions if isinstance(state, Function) else state, name)
    if isinstance(state, (list, tuple)) and (states.listed or len(state) == 1):
        return states.items(state, name)
    return [state]


def _fields(shape: StateShape, state: StateData, name: str) -> list[StateData]:
    """One item for each field of the state."""
    states = shape.layout
    parts: list[StateData] = []
    for entry, (space, item) in enumerate(zip(states.spaces, _entries(shape, state, name))):
        wanted = _wanted(shape, entry)
        if item is None:
            parts += [None] * len(space)
        elif holds_names(item):
            parts += load_steps(space, item, None, [None], wanted)[0]
        elif isinstance(item, Function) and len(item.subfunctions) == 1 and sum(wanted) == 1:
            # A lone Function is the one field that the objective reads.
            parts += [item if read else None for read in wanted]
        else:
            parts += split_fields(space, item, name)
    return parts


def require_read_fields(shape: StateShape, fields: Sequence[object], name: str) -> None:
    for index, (field, read) in enumerate(zip(fields, shape.reads)):
        if field is None and read:
            raise HDSAError(
                f"{name} leaves out field {index}, which the objective reads. Supply that field."
            )


@stage("transfer")
def read_state(shape: StateShape, state: StateData, name: str) -> StateVectors:
    """The user's ``state``, checked."""
    vectors: StateVectors = []
    parts = _fields(shape, state, name)
    require_read_fields(shape, parts, name)
    for index, part in enumerate(parts):
        try:
            vectors.append(
                None if part is None else read_field(shape.layout.fields[index].space, part)
            )
        except HDSAError as error:
            raise HDSAError(f"{name}: {error}") from None
    return vectors


def as_state(states: Layout, fields: StateVectors) -> StateData:
    """The state as a user would pass it, with None for a field that is left out."""
    vector, given, items = np.zeros(states.size), [part is not None for part in fields], []
    for field, part in zip(states.fields, fields):
        vector[field.span] = 0.0 if part is None else part
    for entry, function in enumerate(states.function_list(vector)):
        present = [flag for flag, field in zip(given, states.fields) if field.entry == entry]
        parts = [part if flag else None for part, flag in zip(function.subfunctions, present)]
        items.append(function if all(present) else parts if any(present) else None)
    return items if states.listed else items[0]
