"""The state of one run: from the shapes that users give it in to one vector for each field."""

from collections.abc import Sequence
from typing import TypeAlias

from firedrake import Function

from ..errors import HDSAError
from ..fields.layout import Layout
from ..fields.reporting import stage
from ..fields.vectors import Vector
from .transfer import StateData, read_field, split_fields

StateVectors: TypeAlias = list[Vector | None]  # for each field; None if it is left out


def _entries(states: Layout, state: StateData, name: str) -> list[StateData]:
    """One item for each Function of the state."""
    if len(states.spaces) > 1:
        # The fields of one mixed Function may be listed as the state.
        return states.items(state.subfunctions if isinstance(state, Function) else state, name)
    if isinstance(state, (list, tuple)) and (states.listed or len(state) == 1):
        return states.items(state, name)
    return [state]


def _fields(states: Layout, reads: Sequence[bool], state: StateData, name: str) -> list[StateData]:
    """One item for each field of the state."""
    parts: list[StateData] = []
    for entry, (space, item) in enumerate(zip(states.spaces, _entries(states, state, name))):
        wanted = [read for read, field in zip(reads, states.fields) if field.entry == entry]
        if item is None:
            parts += [None] * len(space)
        elif isinstance(item, Function) and len(item.subfunctions) == 1 and sum(wanted) == 1:
            # A lone Function is the one field that the objective reads.
            parts += [item if read else None for read in wanted]
        else:
            parts += split_fields(space, item, name)
    return parts


@stage("transfer")
def read_state(states: Layout, reads: Sequence[bool], state: StateData, name: str) -> StateVectors:
    """The user's ``state``, checked. ``reads`` says which fields the objective needs."""
    vectors: StateVectors = []
    for index, part in enumerate(_fields(states, reads, state, name)):
        if part is None and reads[index]:
            raise HDSAError(
                f"{name} leaves out field {index}, which the objective reads. Supply that field."
            )
        try:
            vectors.append(None if part is None else read_field(states.fields[index].space, part))
        except HDSAError as error:
            raise HDSAError(f"{name}: {error}") from None
    return vectors


def as_state(states: Layout, vector: Vector, given: Sequence[bool]) -> StateData:
    """The state as a user would pass it, with None for a field that is not ``given``."""
    items: list[StateData] = []
    for entry, function in enumerate(states.function_list(vector)):
        present = [flag for flag, field in zip(given, states.fields) if field.entry == entry]
        parts = [part if flag else None for part, flag in zip(function.subfunctions, present)]
        items.append(function if all(present) else parts if any(present) else None)
    return items if states.listed else items[0]
