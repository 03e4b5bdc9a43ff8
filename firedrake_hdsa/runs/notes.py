"""What was read from each file, as a line for the report. It travels with the data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from firedrake import Function

from ..fields.data import ReadPoints, StateData

NOTES_ATTRIBUTE = "hdsa_notes"  # on the data of a result of `as_function`

_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The notes of all that is read within this."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def note(*lines: str) -> None:
    notes = _collected.get()
    if notes is not None:
        notes += [line for line in lines if line not in notes]


def recall(data: StateData) -> None:
    """Note what ``data`` was read from, if `as_function` or `as_points` has made it."""
    if isinstance(data, Function):
        note(*getattr(data.dat, NOTES_ATTRIBUTE, ()))
    elif isinstance(data, ReadPoints):
        note(*data.notes)


def attach(function: Function, notes: Sequence[str]) -> None:
    for part in function.subfunctions:
        setattr(part.dat, NOTES_ATTRIBUTE, tuple(notes))
