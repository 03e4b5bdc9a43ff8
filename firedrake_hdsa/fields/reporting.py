"""What every public call does besides its job: pause annotation, log, and show progress."""

import functools
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import ParamSpec, TypeVar

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..errors import raise_interrupt

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Item = TypeVar("Item")

PATIENCE = 3.0  # seconds: shorter work shows no progress unless asked to


def stage(name: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Run a function with annotation off, as the event ``hdsa.<name>`` of PETSc's log."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        event = PETSc.Log.Event(f"hdsa.{name}")

        @functools.wraps(function)
        def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with stop_annotating(), event:
                try:
                    return function(*args, **kwargs)
                except PETSc.Error as error:
                    raise_interrupt(error)
                    raise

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

    With ``shown=None`` it appears on a terminal, once the work has taken `PATIENCE` seconds.
    """
    if comm.rank or shown is False or (shown is None and not _is_terminal()):
        yield lambda: None
        return
    bars: list[fd.ProgressBar] = []
    steps, due = 0, time.monotonic() + PATIENCE * (not shown)
    options = {"suffix": "%(index)s [%(elapsed_td)s]"} if count is None else {}

    with ExitStack() as stack:

        def tick(done: int = 1) -> None:
            nonlocal steps
            steps += done
            if not bars and time.monotonic() >= due:
                bars.append(
                    stack.enter_context(
                        fd.ProgressBar(label, comm=comm, max=count or 10, **options)
                    )
                )
            for bar in bars:
                bar.max = count or max(bar.max, steps + 1)
                bar.goto(steps)

        tick(0)
        yield tick


def progress_bar(
    items: Sequence[Item], label: str, comm: MPI.Comm, shown: bool | None
) -> Iterator[Item]:
    with ticker(label, comm, shown, len(items)) as tick:
        for item in items:
            yield item
            tick()
