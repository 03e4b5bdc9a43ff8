"""What the members of a Firedrake ensemble do together. A lone problem is an ensemble of one.

``members`` is the communicator between equal ranks of the members. They share the control, and each
has its own tape and state.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ..errors import HDSAError


@contextmanager
def failing_together(members: MPI.Comm) -> Iterator[None]:
    """For work that each member does alone: if it fails on one, it raises on all."""
    if members.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        members.allgather(str(error) or repr(error))
        raise
    for member, message in enumerate(members.allgather(None)):
        if message is not None:
            raise HDSAError(f"On member {member} of the ensemble: {message}")
