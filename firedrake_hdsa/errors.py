"""Refusals, warnings, and the validation of plain arguments."""

import math
import numbers
import sys
import traceback
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import SupportsFloat, TypeVar, cast

import numpy as np

First = TypeVar("First")
Second = TypeVar("Second")

# The packages that compile and solve a form. They do not serve every derivative of every form.
FORM_PACKAGES = {"firedrake", "ufl", "tsfc", "gem", "finat", "FIAT", "loopy", "pyop2", "petsc4py"}


class HDSAError(Exception):
    """A refusal. Its message names the cause and the cure. It is raised on every rank."""


class Unsupported(HDSAError):
    """The fast engine cannot serve this tape, though the plain one may."""


class HDSAWarning(UserWarning):
    """A result that was computed as asked, but that should be read with care."""


def warn(message: str | HDSAWarning) -> None:
    """Warn at the line of the user's code that called the package."""
    ours = (__package__, "contextlib", "functools")
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame = frame.f_back
        level += 1
    warnings.warn(message, HDSAWarning, stacklevel=level)


def is_failure(error: BaseException) -> bool:
    """Unlike Ctrl-C or an exit. Some of UFL's errors are not derived from ``Exception``."""
    return isinstance(error, Exception) or type(error).__module__.startswith("ufl")


def raise_interrupt(error: BaseException) -> None:
    """PETSc wraps what a Python callback raises in an error of its own. Ctrl-C must stay Ctrl-C."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        cause = cause.__cause__ or cause.__context__


def positive(value: object, name: str, *, or_zero: bool = False) -> float:
    """``value`` as a float, if it is finite and positive."""
    try:
        number = math.nan if isinstance(value, (str, bool)) else float(cast(SupportsFloat, value))
    except (TypeError, ValueError):
        number = math.nan
    if not (math.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        kind = "non-negative" if or_zero else "positive"
        raise HDSAError(f"{name} must be a finite, {kind} number, but it is {value!r}.")
    return number


def whole(value: object, name: str, *, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise HDSAError(f"{name} must be an integer of at least {least}, but it is {value!r}.")
    return int(value)


def one_of(value: object, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise HDSAError(f"{name} must be {' or '.join(map(repr, choices))}, but it is {value!r}.")
    return value


def pairs(
    items: Iterable[tuple[First, Second]], name: str, second: str
) -> list[tuple[First, Second]]:
    """``items`` as a non-empty list of (control, something) pairs."""
    shape = f"Pass a list of (control, {second}) pairs, such as [(z, u)]."
    if hasattr(items, "ufl_shape") or not np.iterable(items):
        raise HDSAError(f"{name} is not a list of pairs. {shape}")
    found = list(items)
    if not found:
        raise HDSAError(f"{name} is empty, but at least one run is needed. {shape}")
    if not all(isinstance(item, (list, tuple)) and len(item) == 2 for item in found):
        raise HDSAError(f"{name} is not a list of pairs. {shape}")
    return found


def comes_from_firedrake(error: BaseException) -> bool:
    """Whether Firedrake has failed on a form of ours. Any other failure is a fault of ours."""
    if isinstance(error, (HDSAError, Warning, MemoryError)) or not is_failure(error):
        return False
    frames = traceback.walk_tb(error.__traceback__)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    return any(module.split(".")[0] in FORM_PACKAGES for module in modules)
