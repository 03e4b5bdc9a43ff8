"""Work that ranks, or the members of a Firedrake ensemble, do alone, and must leave together.

``members`` is the communicator between equal ranks of the members. They share the control, and each
has its own tape and state. A lone problem is an ensemble of one.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from ..errors import HDSAError, Unsupported
from .reporting import users_error_handling

# Where ranks fail in different ways, the earliest of these counts.
_KINDS = KeyboardInterrupt, HDSAError, Unsupported


@contextmanager
def failing_together(comm: MPI.Comm, who: str = "member {} of the ensemble") -> Iterator[None]:
    """If the work fails on one rank of ``comm``, it raises on all."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except BaseException as error:
        kind = _KINDS.index(type(error) if type(error) in _KINDS else HDSAError)
        worst, message = _worst(comm, (kind, f"{type(error).__name__}: {error}"), who)
        if worst < kind:
            raise _KINDS[worst](message) from error
        raise
    worst, message = _worst(comm, None, who)
    if message:
        raise _KINDS[worst](message)


def _worst(comm: MPI.Comm, own: tuple[int, str] | None, who: str) -> tuple[int, str]:
    failures = [
        (failure[0], f"On {who.format(rank)}: {failure[1]}")
        for rank, failure in enumerate(comm.allgather(own))
        if failure is not None
    ]
    return min(failures, default=(0, ""))


@contextmanager
def users_code(comm: MPI.Comm) -> Iterator[None]:
    """Around a call of the user's code, which may well fail on one rank alone."""
    with failing_together(comm, "rank {}"), np.errstate(**users_error_handling.get() or {}):
        yield
