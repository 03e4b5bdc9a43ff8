"""Work that ranks, or the members of a Firedrake ensemble, do alone, and must leave together.

``members`` is the communicator between equal ranks of the members. They share the control, and each
has its own tape and state. A lone problem is an ensemble of one.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from mpi4py import MPI

from ..errors import HDSAError


@contextmanager
def failing_together(comm: MPI.Comm, who: str = "member {} of the ensemble") -> Iterator[None]:
    """If the work fails on one rank of ``comm``, it raises on all."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except BaseException as error:
        comm.allgather((isinstance(error, KeyboardInterrupt), f"{type(error).__name__}: {error}"))
        raise
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            kind = KeyboardInterrupt if failure[0] else HDSAError
            raise kind(f"On {who.format(rank)}: {failure[1]}")


def users_code(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Around a call of the user's code, which may well fail on one rank alone."""
    return failing_together(comm, "rank {}")
