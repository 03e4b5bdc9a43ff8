"""Factorisations and matrices, shared by content and kept within a memory budget."""

import hashlib
import os
import resource
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Protocol, TypeAlias, TypeVar, cast

from firedrake import MeshGeometry
from mpi4py import MPI

from ...fields.vectors import Vector, restoring
from ...model.protocol import Recorder

ITERATIVE_RESIDUAL = 1e-10  # the relative residual that an iterative solver is driven to
CGROUP_LIST = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")


class Operator(Protocol):
    @property
    def nbytes(self) -> float: ...

    def destroy(self) -> None: ...


Item = TypeVar("Item", bound=Operator)
Key: TypeAlias = tuple[int, bytes]  # the number of a kind, and a hash of values


def _job_limits() -> Iterator[int]:
    """Those of this process's control groups, by which containers and batch systems bound it."""
    with suppress(OSError):
        for line in CGROUP_LIST.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # the file is missing, or says "max"
                    yield int(
                        (CGROUP_ROOT / controllers / folder.relative_to("/") / name).read_text()
                    )


def default_budget(comm: MPI.Comm, members: MPI.Comm) -> float:
    """Half of what the machine or the job has, divided among the ranks of all ``members`` on it."""
    machine = MPI.Get_processor_name()
    neighbours = sum(names.count(machine) for names in members.allgather(comm.allgather(machine)))
    memory = min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_job_limits()])
    share = memory / neighbours
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        share = min(share, own)
    return float(comm.allreduce(share / 2, MPI.MIN))


class OperatorCache:
    """Past the budget, the least recently used operators go.

    Keys and sizes are the same on all ranks, so all ranks build and destroy in step.
    ``meshes`` are those that the steps move, as they build or use these operators.
    """

    def __init__(
        self, comm: MPI.Comm, budget: float | None, meshes: Iterable[MeshGeometry] = ()
    ) -> None:
        self.comm = comm
        self._coordinates = [mesh.coordinates for mesh in meshes]
        if budget is None:
            budget = default_budget(comm, MPI.COMM_SELF)
        self.budget = comm.size * float(budget)
        self._items: OrderedDict[Key, tuple[Operator, float]] = OrderedDict()
        self._used = self.reserved = 0.0  # the second is for vectors
        self.references: Counter[Key] = Counter()
        self._held: Counter[int] = Counter()  # for each kind
        self._sizes: dict[int, float] = {}  # of each kind's latest
        self.kinds: dict[Hashable, int] = {}
        self.on_solve: Callable[[], None] = lambda: None
        self.on_multiplier: Recorder | None = None
        self.tolerance = ITERATIVE_RESIDUAL  # of the solves with these operators

    @contextmanager
    def solving_to(self, tolerance: float) -> Iterator[None]:
        """For work whose result needs no more. Direct solvers are exact all the same."""
        before = self.tolerance
        self.tolerance = max(tolerance, ITERATIVE_RESIDUAL)
        try:
            yield
        finally:
            self.tolerance = before

    def meshes_kept(self) -> AbstractContextManager[None]:
        """Afterwards, the user's meshes are where they were."""
        return restoring(self._coordinates) if self._coordinates else nullcontext()

    def has_room_for(self, key: Key) -> bool:
        """The first of a kind always gets room, since all steps may share it."""
        room = self.budget - self.reserved - self._used
        return key in self._items or not self._held[key[0]] or self._sizes[key[0]] <= room

    def fetch(self, key: Key, build: Callable[[], Item]) -> Item:
        if key in self._items:
            self._items.move_to_end(key)
            return cast(Item, self._items[key][0])
        item = build()
        self._sizes[key[0]] = nbytes = self.comm.bcast(item.nbytes)
        while self._used + nbytes + self.reserved > self.budget:
            if (oldest := next((k for k, (_, n) in self._items.items() if n), None)) is None:
                break
            self.drop(oldest)
        self._items[key] = item, nbytes
        self._used += nbytes
        self._held[key[0]] += 1
        return item

    def drop(self, key: Key) -> None:
        if key in self._items:
            item, nbytes = self._items.pop(key)
            self._used -= nbytes
            self._held[key[0]] -= 1
            item.destroy()

    def clear(self) -> None:
        for key in list(self._items):
            self.drop(key)


@dataclass(frozen=True, slots=True)
class Kept(Generic[Item]):
    """Call it for the operator, which is valid until the next such call of any."""

    cache: OperatorCache
    key: Key
    build: Callable[[], Item]

    def __call__(self) -> Item:
        return self.cache.fetch(self.key, self.build)

    @property
    def fits(self) -> bool:
        """If not, it would only push out another step's, and be gone before its next use."""
        return self.cache.has_room_for(self.key)


class CacheScope:
    """The operators that one computation uses. An operator goes when its last scope is closed."""

    def __init__(self, cache: OperatorCache) -> None:
        self.cache = cache
        self._keys: dict[Key, None] = {}  # ordered, so that all ranks destroy in step

    def keep(
        self, kind: Hashable, values: Sequence[Vector], build: Callable[[], Item]
    ) -> Kept[Item]:
        """What ``build`` makes, which depends on ``kind`` and ``values`` alone."""
        digest = hashlib.sha256()
        for value in values:
            digest.update(value.tobytes())
        # A kind may hold UFL elements, which are slow to hash.
        number = self.cache.kinds.setdefault(kind, len(self.cache.kinds))
        key = number, hashlib.sha256(b"".join(self.cache.comm.allgather(digest.digest()))).digest()
        if key not in self._keys:
            self._keys[key] = None
            self.cache.references[key] += 1
        return Kept(self.cache, key, build)

    def close(self) -> None:
        for key in self._keys:
            self.cache.references[key] -= 1
            if not self.cache.references[key]:
                del self.cache.references[key]
                self.cache.drop(key)
        self._keys.clear()
