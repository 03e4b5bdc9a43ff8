"""The values of a run that has less than the whole state: at points, or at other times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import HDSAError
from ..fields.data import PointValues, StateData
from ..fields.layout import Layout, as_list
from ..fields.vectors import Vector
from .door import holds_names, load_steps
from .states import Part, StateShape, as_state, read_state


class Sample(NamedTuple):
    """The ``values`` of one ``field``. With a ``time``, that is the field at its first reading."""

    field: int
    time: float | None
    values: Vector | PointValues


def _timed_items(shape: StateShape) -> list[tuple[range, bool]]:
    """The entries of each item of the state, and whether a run's ``times`` apply to it."""
    items = shape.items(are_steps=True)
    longest = max(map(len, items))
    return [(entries, len(entries) > 1 or longest == 1) for entries in items]


def _first_field(layout: Layout, entry: int) -> int:
    return sum(map(len, layout.spaces[:entry]))


def read_at_times(
    shape: StateShape, state: StateData, name: str, times: Sequence[float], *, is_partial: bool
) -> list[Sample]:
    """``state`` has one state for each of the ``times``, for each item that is read in time."""
    items = _timed_items(shape)
    given = [state] if len(items) == 1 else as_list(state)
    if len(given) != len(items):
        raise HDSAError(
            f"{name} has {len(given)} item(s), but with times= it needs {len(items)}: one list of "
            "states for each Function that the objective reads."
        )
    samples = []
    for (entries, is_timed), data in zip(items, given):
        one = shape.at_one_time(entries)
        first = _first_field(shape.layout, entries[0])
        steps = zip(times, _steps(one, data, name, times)) if is_timed else [(None, data)]
        for time, step in steps:
            parts = read_state(one, step, name, None, is_partial=is_partial)
            samples += [Sample(first + i, time, p) for i, p in enumerate(parts) if p is not None]
    return samples


def _steps(one: StateShape, data: StateData, name: str, times: Sequence[float]) -> list[StateData]:
    space = one.layout.spaces[0]
    if data is None:
        return [None] * len(times)
    if holds_names(data):
        loaded = load_steps(space, data, None, times, one.wanted(0))
        return [fields if len(space) > 1 else fields[0] for fields in loaded]
    is_list = isinstance(data, (list, tuple)) and not isinstance(next(iter(data), 0), np.ndarray)
    steps = list(data) if is_list else [data]
    if len(steps) != len(times):
        raise HDSAError(f"{name} has {len(steps)} state(s) for its {len(times)} times.")
    return steps


def as_timed_state(
    shape: StateShape, samples: Sequence[Sample], times: Sequence[float]
) -> StateData:
    """The inverse of `read_at_times`."""
    known = {(sample.field, sample.time): sample.values for sample in samples}
    found = []
    for entries, is_timed in _timed_items(shape):
        layout = shape.at_one_time(entries).layout
        first = _first_field(shape.layout, entries[0])
        steps = []
        for time in times if is_timed else [None]:
            parts: list[Part] = [known.get((first + i, time)) for i in range(len(layout.fields))]
            steps.append(as_state(layout, parts))
        found.append(steps if is_timed else steps[0])
    return found if len(found) > 1 else found[0]
