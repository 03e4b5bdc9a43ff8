"""Factorisations and matrices, shared by content and kept within a memory budget."""

import hashlib
import os
import resource
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol, TypeVar, cast

from mpi4py import MPI

from ..errors import positive
from ..fields.vectors import Vector

TARGET = 1e-10  # the relative residual that an iterative solver is driven to
GROUPS, LIMITS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class Operator(Protocol):
    @property
    def nbytes(self) -> float: ...

    def destroy(self) -> None: ...


Kept = TypeVar("Kept", bound=Operator)


def _job_limits() -> Iterator[int]:
    """Those of this process's control groups, by which containers and batch systems bound it."""
    with suppress(OSError):
        for line in GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # the file is missing, or says "max"
                    yield int((LIMITS / controllers / folder.relative_to("/") / name).read_text())


def default_budget(comm: MPI.Comm) -> float:
    """Half of what the machine or the job has, divided among the ranks that share it."""
    node = cast(MPI.Intracomm, comm.Split_type(MPI.COMM_TYPE_SHARED))
    share = (
        min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_job_limits()]) / node.size
    )
    node.Free()
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        share = min(share, own)
    return float(comm.allreduce(share / 2, MPI.MIN))


class OperatorCache:
    """Past the budget, the least recently used operators go.

    Keys and sizes are the same on all ranks, so all ranks build and destroy in step.
    """

    def __init__(self, comm: MPI.Comm, budget: float | None) -> None:
        self.comm = comm
        if budget is None:
            budget = default_budget(comm)
        self.budget = comm.size * positive(budget, "memory", or_zero=True)
        self._items: OrderedDict[Hashable, tuple[Operator, float]] = OrderedDict()
        self._used = self.reserved = 0.0  # the second is for vectors
        self.references: Counter[Hashable] = Counter()
        self.is_full = False
        self.kinds: dict[Hashable, int] = {}
        self.on_solve: Callable[[], None] = lambda: None
        self.tolerance = TARGET  # of the solves with these operators

    @contextmanager
    def solving_to(self, tolerance: float) -> Iterator[None]:
        """For work whose result needs no more. Direct solvers are exact all the same."""
        before, self.tolerance = self.tolerance, max(tolerance, TARGET)
        try:
            yield
        finally:
            self.tolerance = before

    def fetch(self, key: Hashable, build: Callable[[], Kept]) -> Kept:
        if key in self._items:
            self._items.move_to_end(key)
            return cast(Kept, self._items[key][0])
        item = build()
        self._items[key] = item, self.comm.bcast(item.nbytes)
        self._used += self._items[key][1]
        while self._used + self.reserved > self.budget and len(self._items) > 1:
            self.drop(next(iter(self._items)))
            self.is_full = True
        return item

    def drop(self, key: Hashable) -> None:
        if key in self._items:
            item, nbytes = self._items.pop(key)
            self._used -= nbytes
            item.destroy()

    def clear(self) -> None:
        for key in list(self._items):
            self.drop(key)


class CacheScope:
    """The operators that one computation uses. An operator goes when its last scope is closed."""

    def __init__(self, cache: OperatorCache) -> None:
        self.cache = cache
        self._keys: dict[Hashable, None] = {}  # ordered, so that all ranks destroy in step

    def keep(
        self, kind: Hashable, values: Sequence[Vector], build: Callable[[], Kept]
    ) -> Callable[[], Kept]:
        """A getter for what ``build`` makes, which depends on ``kind`` and ``values`` alone.

        What it returns is valid until the next call of any getter.
        """
        digest = hashlib.sha256()
        for value in values:
            digest.update(value.tobytes())
        # A kind may hold UFL elements, which are slow to hash.
        number = self.cache.kinds.setdefault(kind, len(self.cache.kinds))
        key = number, tuple(self.cache.comm.allgather(digest.digest()))
        if key not in self._keys:
            self._keys[key] = None
            self.cache.references[key] += 1
        return lambda: self.cache.fetch(key, build)

    def close(self) -> None:
        for key in self._keys:
            self.cache.references[key] -= 1
            if not self.cache.references[key]:
                del self.cache.references[key]
                self.cache.drop(key)
        self._keys.clear()
