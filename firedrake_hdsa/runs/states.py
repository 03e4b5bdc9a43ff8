"""The state of one run: from the shapes that users give it in to one vector for each field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from firedrake import Function

from ..errors import HDSAError, warn
from ..fields.data import StateData
from ..fields.layout import Layout, as_list
from ..fields.vectors import Vector, norm, space_key
from ..model.cut import Readings
from ..support.reporting import stage
from .door import files, holds_names
from .slips import MAX_LOST_SHARE, lost_share
from .transfer import read_field, require_same_place, split_fields

StateVectors: TypeAlias = list[Vector | None]  # for each field; None if it is left out

# Relative: more than the same initial state differs by on another mesh.
INITIAL_STATE_TOLERANCE = 0.05


@dataclass(frozen=True)
class StateShape:
    """What a run has to give."""

    controls: Layout
    layout: Layout
    # For each field, whether the objective reads it. None where a run may give it or not.
    reads: Sequence[bool | None]
    readings: Sequence[Readings]

    @classmethod
    def of(cls, controls: Layout, layout: Layout) -> "StateShape":
        """Where no tape tells more. A file must then have all fields."""
        return cls(controls, layout, [None] * len(layout.fields), [Readings()] * len(layout.spaces))

    def reads_in(self, entry: int) -> list[bool | None]:
        fields = zip(self.reads, self.layout.fields)
        return [read for read, field in fields if field.entry == entry]

    def wanted(self, entry: int) -> list[bool]:
        return [read is not False for read in self.reads_in(entry)]


def _stored_steps(shape: StateShape, entry: int, data: StateData) -> list[StateData]:
    """All the times in a file."""
    space = shape.layout.spaces[entry]
    loaded = files().load_steps(space, data, None, None, shape.wanted(entry))
    return [fields if len(space) > 1 else fields[0] for fields in loaded]


def _time_steps(shape: StateShape, item: StateData, index: int, name: str) -> list[StateData]:
    """One state for each reading, in order."""
    readings = shape.readings[index]
    count = len(readings)
    if count == 1 or item is None:
        return [item] * count
    first = sum(map(len, shape.readings[:index]))
    is_list = isinstance(item, (list, tuple)) and not isinstance(next(iter(item), 0), np.ndarray)
    steps: list[StateData] = as_list(item) if is_list else [item]
    if len(steps) == 1 and holds_names(steps[0]):
        steps = _stored_steps(shape, first, steps[0])
    if readings.has_initial and len(steps) == count + 1:
        _compare_initial(shape, first, readings, steps[0], name)
        return steps[1:]
    if len(steps) == count:
        return steps
    fixed = [first + place for place, is_fixed in enumerate(readings.is_fixed) if is_fixed]
    if len(steps) == count - len(fixed) and not any(any(shape.reads_in(entry)) for entry in fixed):
        remaining = iter(steps)
        return [None if is_fixed else next(remaining) for is_fixed in readings.is_fixed]
    label = readings.name
    raise HDSAError(
        f"{name} has {len(steps)} item(s) for {label}, but the objective reads {label} at "
        f"{count} times. Give a list of {count} states, in order: from a file, by "
        "as_function(V, path, time=[...]). To correct only some steps, append Control(u) to a "
        "list at each of them, and pass that list as state."
    )


def _compare_initial(
    shape: StateShape, entry: int, readings: Readings, given: StateData, name: str
) -> None:
    space = shape.layout.spaces[entry]
    if readings.initial is None or not isinstance(given, Function) or len(space) > 1:
        return
    states = shape.layout
    gap = norm(states.comm, read_field(space, given) - readings.initial)
    size = norm(states.comm, readings.initial)
    if size and gap > INITIAL_STATE_TOLERANCE * size:
        warn(
            f"{name} starts with a state that is {gap / size:.0%} off the initial value of "
            f"{readings.name}. It is taken for that value, and left out. Is the list shifted by "
            "a step? If the initial states do differ, list Control(u) at every reading as state."
        )


def _entries(shape: StateShape, state: StateData, name: str) -> list[StateData]:
    """One item for each Function of the layout."""
    states = shape.layout
    readings = shape.readings
    if len(readings) < len(states.spaces):
        # Time steps come as one list for each item of the state, or all in one list.
        items: list[StateData] = as_list(state)
        if len(readings) == 1 and len(items) > 1:
            items = [state]
        elif len(items) == len(states.spaces):
            return items
        if len(items) == len(readings):
            return [
                step for i, item in enumerate(items) for step in _time_steps(shape, item, i, name)
            ]
        counts = ", ".join(f"{len(times)} for {times.name}" for times in readings)
        raise HDSAError(
            f"{name} has {len(items)} item(s), but {len(readings)} are needed, with a list for "
            f"each that the objective reads several times: {counts}."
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
        wanted = shape.wanted(entry)
        if item is None:
            parts += [None] * len(space)
        elif holds_names(item):
            parts += files().load_steps(space, item, None, [None], wanted)[0]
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
def read_state(
    shape: StateShape, state: StateData, name: str, weight: Vector | None = None
) -> StateVectors:
    """The user's ``state``, checked. It warns if detail is lost where ``weight`` is not zero."""
    vectors: StateVectors = []
    parts = _fields(shape, state, name)
    require_read_fields(shape, parts, name)
    losses = [0.0]
    for field, part, is_read in zip(shape.layout.fields, parts, shape.reads):
        try:
            if shape.layout.at_rest:
                require_same_place(part)
            vector = None if part is None else read_field(field.space, part)
        except HDSAError as error:
            raise HDSAError(f"{name}: {error}") from None
        vectors.append(vector)
        if vector is not None and weight is not None and is_read:
            losses.append(lost_share(field.space, part, vector, weight[field.span]))
    if max(losses) > MAX_LOST_SHARE:
        warn(
            f"{name} loses {max(losses):.0%} of its size on the cheap mesh, where the objective "
            "reads it. So the objective that is computed from it may be far from the simulator's. "
            "Pass the simulator's own, as RunResult(state, objective=...), or refine that mesh."
        )
    return vectors


def as_state(states: Layout, fields: StateVectors) -> StateData:
    """The state as a user would pass it, with None for a field that is left out."""
    vector = np.zeros(states.size)
    given = [part is not None for part in fields]
    items = []
    for field, part in zip(states.fields, fields):
        vector[field.span] = 0.0 if part is None else part
    for entry, function in enumerate(states.function_list(vector)):
        present = [flag for flag, field in zip(given, states.fields) if field.entry == entry]
        parts = [part if flag else None for part, flag in zip(function.subfunctions, present)]
        items.append(function if all(present) else parts if any(present) else None)
    return items if states.listed else items[0]
