"""What every public call does besides its job: pause annotation, log, and show progress."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..errors import raise_interrupt

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Item = TypeVar("Item")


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


def progress_bar(items: Sequence[Item], label: str, comm: MPI.Comm, shown: bool) -> Iterable[Item]:
    return fd.ProgressBar(label, comm=comm).iter(items) if shown else items


@contextmanager
def ticker(label: str, comm: MPI.Comm, shown: bool) -> Iterator[Callable[[], None]]:
    """A progress bar for work of unknown length. Call what it yields after each step."""
    if not shown or comm.rank:
        yield lambda: None
        return
    with fd.ProgressBar(label, comm=comm, max=10, suffix="%(index)s [%(elapsed_td)s]") as bar:

        def tick() -> None:
            bar.max = max(bar.max, bar.index + 2)
            bar.next()

        yield tick
