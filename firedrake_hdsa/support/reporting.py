"""What every public call does besides its job: pause annotation, log, and show progress."""

import functools
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..errors import raise_interrupt

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Item = TypeVar("Item")

PROGRESS_DELAY = 3.0  # seconds: shorter work shows no progress unless asked to

# NumPy's handling of overflows and the like, as it was before the outermost `stage`.
users_error_handling: ContextVar[Mapping[str, Any] | None] = ContextVar("errstate", default=None)


def stage(name: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Run a function with annotation off, as the event ``hdsa.<name>`` of PETSc's log.

    NumPy does not warn within it: results are tested for NaNs, and refused with a cause.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        event = PETSc.Log.Event(f"hdsa.{name}")

        @functools.wraps(function)
        def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            token = users_error_handling.set(users_error_handling.get() or np.geterr())
            try:
                with stop_annotating(), event, np.errstate(all="ignore"):
                    return function(*args, **kwargs)
            except PETSc.Error as error:
                raise_interrupt(error)
                raise
            finally:
                users_error_handling.reset(token)

        return wrapper

    return decorate


def _is_terminal() -> bool:
    """Under mpiexec a rank cannot tell where its output ends up, so that counts as a log."""
    return MPI.COMM_WORLD.size == 1 and sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def ticker(
    label: str, comm: MPI.Comm, shown: bool | None, count: int | None = None
) -> Iterator[Callable[[], None]]:
    """A progress bar. Call what it yields after each step, of ``count`` if that is known.

    With ``shown=None`` it appears on a terminal, once the work has taken `PROGRESS_DELAY` seconds.
    """
    if comm.rank or shown is False or (shown is None and not _is_terminal()):
        yield lambda: None
        return
    due = time.monotonic() + (0.0 if shown else PROGRESS_DELAY)
    options = {"suffix": "%(index)s [%(elapsed_td)s]"} if count is None else {}
    bar = None
    steps = -1

    with ExitStack() as stack:

        def tick() -> None:
            nonlocal bar, steps
            steps += 1
            if bar is None and time.monotonic() >= due:
                bar = fd.ProgressBar(label, comm=comm, max=count or 10, **options)
                bar = stack.enter_context(bar)
            if bar is not None:
                bar.max = count or max(bar.max, steps + 1)
                bar.goto(steps)

        tick()
        yield tick


def progress_bar(
    items: Sequence[Item], label: str, comm: MPI.Comm, shown: bool | None
) -> Iterator[Item]:
    with ticker(label, comm, shown, len(items)) as tick:
        for item in items:
            yield item
            tick()
