"""The state of one run: from the shapes that users give it in to one vector for each field."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from typing import TypeAlias

import numpy as np
from firedrake import Function

from ..errors import HDSAError, warn
from ..fields.data import PointValues, StateData
from ..fields.layout import Layout, as_list
from ..fields.vectors import Vector, norm, space_key
from ..model.cut import Readings
from ..support.reporting import stage
from .door import holds_names, load_steps
from .slips import MAX_LOST_SHARE, lost_share
from .transfer import read_field, read_points, require_same_place, split_fields

StateVectors: TypeAlias = list[Vector | None]  # for each field; None if it is left out
Part: TypeAlias = Vector | PointValues | None  # of one field: all of it, some values, or nothing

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

    def items(self, *, are_steps: bool) -> list[range]:
        """For each item of the user's state, its entries: one for each time that it is read.

        Where the tape shows no such times, ``are_steps`` takes a row of equal spaces for them.
        """
        counts = list(map(len, self.readings))
        if are_steps and max(counts) == 1:
            counts = [len(list(row)) for _, row in groupby(map(space_key, self.layout.spaces))]
        return [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    def at_one_time(self, entries: range) -> "StateShape":
        """The shape of one item at any one of its times."""
        layout = Layout(self.layout.spaces[entries[0]], self.layout.at_rest)
        reads = [
            True if any(flags) else None if None in flags else False
            for flags in zip(*map(self.reads_in, entries))
        ]
        return StateShape(self.controls, layout, reads, [Readings()])


def _stored_steps(shape: StateShape, entry: int, data: StateData) -> list[StateData]:
    """All the times in a file."""
    space = shape.layout.spaces[entry]
    loaded = load_steps(space, data, None, None, shape.wanted(entry))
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
        "as_function(V, path, time=[...]). If the simulator wrote at other times, give the run as "
        "RunResult(states, times=[...]). To correct only some steps, append Control(u) to a "
        "list at each of them, and pass that list as state."
    )


def _compare_initial(
    shape: StateShape, entry: int, readings: Readings, given: StateData, name: str
) -> None:
    space = shape.layout.spaces[entry]
    if readings.initial is None or not isinstance(given, Function) or len(space) > 1:
        return
    states = shape.layout
    try:
        gap = norm(states.comm, read_field(space, given) - readings.initial)
    except HDSAError:  # it is left out anyway, so it need not cover the mesh
        return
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
                f"{name} leaves out field {index}, which the objective reads. Supply that field, "
                "or give the run as RunResult(data, partial=True)."
            )


@stage("transfer")
def read_state(
    shape: StateShape, state: StateData, name: str, weight: Vector | None, *, is_partial: bool
) -> list[Part]:
    """The user's ``state``, checked. It warns if detail is lost where ``weight`` is not zero."""
    found: list[Part] = []
    parts = _fields(shape, state, name)
    if not is_partial:
        require_read_fields(shape, parts, name)
    reader = read_points if is_partial else read_field
    losses = [0.0]
    for field, part, is_read in zip(shape.layout.fields, parts, shape.reads):
        try:
            if shape.layout.at_rest:
                require_same_place(part)
            values = None if part is None else reader(field.space, part)
        except HDSAError as error:
            raise HDSAError(f"{name}: {error}") from None
        found.append(values)
        if isinstance(values, np.ndarray) and weight is not None and is_read:
            losses.append(lost_share(field.space, part, values, weight[field.span]))
    if max(losses) > MAX_LOST_SHARE:
        warn(
            f"{name} loses {max(losses):.0%} of its size on the cheap mesh, where the objective "
            "reads it. So the objective that is computed from it may be far from the simulator's. "
            "Pass the simulator's own, as RunResult(state, objective=...), or refine that mesh."
        )
    return found


def as_state(states: Layout, fields: Sequence[Part]) -> StateData:
    """The state as a user would pass it, with None for a field that is left out."""
    vector = np.zeros(states.size)
    parts: list[list[Part]] = [[] for _ in states.spaces]
    for field, part in zip(states.fields, fields):
        vector[field.span] = part if isinstance(part, np.ndarray) else 0.0
        parts[field.entry].append(part)
    items: list[StateData] = []
    for function, own in zip(states.function_list(vector), parts):
        are_whole = [isinstance(part, np.ndarray) for part in own]
        given = [f if flag else p for f, p, flag in zip(function.subfunctions, own, are_whole)]
        if all(are_whole):
            items.append(function)
        else:
            items.append(given if len(own) > 1 and any(p is not None for p in own) else given[0])
    return items if states.listed else items[0]
