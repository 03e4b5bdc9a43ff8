"""Runs on disk.

A finished run is the directory ``run-NNNN``, and a control whose state is still to come, or could
not be read, is ``waiting-NNNN``. A failed run counts as finished. ``cancelled-NNNN`` keeps a number
from being given again. Each is written under ``unfinished`` and then renamed, so it is
whole or absent, and two jobs cannot take one name. That needs no lock, which a network file system
may lack.
"""

import errno
import fcntl
import itertools
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar
from zipfile import BadZipFile

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import HDSAError
from ..fields.data import PointValues, StateData
from ..fields.layout import Layout
from ..fields.vectors import Vector, write
from ..runs.result import RunData
from ..runs.states import StateShape, StateVectors
from ..support.ensemble import failing_together
from .extras import Extras, sample_name, write_extras
from .outputs import load_output, save_output
from .stored import Contents, Mismatch, Restorer, read_functions, write_functions

Result = TypeVar("Result")

SHAPE_MARKER = "shape-control"  # an empty file, in a folder whose controls move the mesh
NAMES = "names.json"  # of the Functions of a control of numbers
KINDS = "run", "waiting", "cancelled"
NEEDS_THE_TAPE = (
    "The control moves the mesh, and only the tape knows how. Pass it: RunFolder(..., Jhat=Jhat)."
)


@dataclass(frozen=True)
class Entry:
    number: int
    path: Path
    control: Vector
    data: RunData
    has_output: bool  # what the simulator returned


def _flush(*paths: Path) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:  # some network file systems cannot flush a directory
            if not (path.is_dir() and error.errno in (errno.EINVAL, errno.ENOTSUP)):
                raise
        finally:
            os.close(descriptor)


class Folder:
    """The runs of one problem, under ``path``. Each member of an ensemble has a folder there."""

    def __init__(self, path: str | os.PathLike[str], shape: StateShape, members: MPI.Comm) -> None:
        self.path = Path(path).absolute()
        self._shape = shape
        self._controls = controls = shape.controls
        self._comm = controls.comm
        self._members = members
        if members.size > 1:
            self.path /= f"member-{members.rank}-of-{members.size}"
        self._layouts = {"control": controls, "state": shape.layout, "gradient": controls}
        self._spaces = {
            f"{kind}_{index}": layout.resting(field.space)
            for kind, layout in self._layouts.items()
            for index, field in enumerate(layout.fields)
        }
        # The spaces that a kept output may be in.
        self._known = Layout([*shape.layout.spaces, *controls.spaces], controls.at_rest)
        if not controls.at_rest and self._on_root((self.path / SHAPE_MARKER).exists):
            raise HDSAError(NEEDS_THE_TAPE)

    def _on_root(self, action: Callable[[], Result]) -> Result:
        result = error = None
        if self._comm.rank == 0:
            try:
                result = action()
            except (OSError, ValueError, BadZipFile) as failure:
                error = str(failure)
        shared, error = self._comm.bcast((result, error))
        if error:
            raise HDSAError(f"Cannot keep runs in {self.path} ({error}). Give a writable folder.")
        return shared

    @contextmanager
    def locked(self) -> Iterator[None]:
        """A second loop would repeat this one's runs. The lock ends with the process."""
        descriptors = []

        def lock() -> bool:
            self.path.mkdir(parents=True, exist_ok=True)
            descriptors.append(os.open(self.path, os.O_RDONLY))
            try:
                fcntl.flock(descriptors[0], fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # where there are no locks, both jobs keep their runs
                return not isinstance(error, BlockingIOError)
            return True

        try:
            with failing_together(self._members):
                if not self._on_root(lock):
                    raise HDSAError(
                        f"Another job is running the loop in {self.path}. Wait for it, or use "
                        "batch= or a RunFolder to make runs side by side."
                    )
            yield
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _names(self, kind: str) -> list[dict[int, str]]:
        """For each member, the names of its entries by their numbers."""
        with failing_together(self._members):
            names = self._on_root(lambda: [path.name for path in self.path.glob(f"{kind}-*")])
        numbers = {name: name.partition("-")[2] for name in names}
        return self._members.allgather(
            {int(n): name for name, n in numbers.items() if n.isdecimal()}
        )

    def entries(self, kind: str, only: int | None = None) -> list[Entry]:
        """Those of one of the `KINDS` that every member has."""
        names = self._names(kind)
        own = names[self._members.rank]
        numbers = [n for n in sorted(set(own).intersection(*names)) if only in (None, n)]
        with failing_together(self._members):
            return [self._read(number, self.path / own[number]) for number in numbers]

    def require_same_spaces(self) -> None:
        """Reading one run shows that."""
        self.entries("run", min(self._names("run")[0], default=-1))

    @contextmanager
    def _draft(self, control: Vector, data: RunData) -> Iterator[Path]:
        def make() -> Path:
            draft = self.path / "unfinished" / uuid.uuid4().hex
            with suppress(FileNotFoundError):  # another job has just removed the empty parent
                draft.mkdir(parents=True)
            draft.mkdir(parents=True, exist_ok=True)
            if self._controls.at_rest:
                (self.path / SHAPE_MARKER).touch()
            if any(self._controls.names) and not (self.path / NAMES).exists():
                (draft / NAMES).write_text(json.dumps(self._controls.names), encoding="utf-8")
                (draft / NAMES).replace(self.path / NAMES)
            write_extras(draft, data)
            return draft

        spans = [field.span for field in self._controls.fields]
        vectors = [control[span] for span in spans] + data.fields
        if data.gradient is not None:
            vectors += [data.gradient[span] for span in spans]
        with failing_together(self._members):
            draft = self._on_root(make)
            functions = {
                name: write(fd.Function(space), vector)
                for (name, space), vector in zip(self._spaces.items(), vectors)
                if vector is not None
            }
            for index, sample in enumerate(data.samples):
                if not isinstance(sample.values, PointValues):
                    space = self._spaces[f"state_{sample.field}"]
                    functions[sample_name(index)] = write(fd.Function(space), sample.values)
            write_functions(draft, functions, data.objective, data.limits)
        yield draft
        if self._comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)
            with suppress(OSError):
                draft.parent.rmdir()

    def _commit(self, draft: Path, kind: str, number: int | None) -> tuple[int, Path]:
        """Under ``number``, or else under the next free one."""
        taken = [n for kind in KINDS for names in self._names(kind) for n in names]
        free = max(taken, default=-1) + 1
        other = "waiting" if kind == "run" else "run"

        def rename() -> tuple[int, Path]:
            _flush(*draft.rglob("*"), draft)
            path = draft
            for candidate in itertools.chain(
                [] if number is None else [number], itertools.count(free)
            ):
                try:
                    path = path.rename(self.path / f"{kind}-{candidate:04d}")
                except OSError as error:
                    if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                        raise
                    continue
                # Another job may have given this number to an entry of the other kind meanwhile.
                if candidate == number or not (self.path / f"{other}-{candidate:04d}").exists():
                    break
            _flush(self.path)
            return candidate, path

        with failing_together(self._members):
            return self._on_root(rename)

    def test_round_trip(self, control: Vector, data: RunData) -> None:
        """Fail now, and not after hours of simulation, if a run cannot be saved and loaded."""
        with self._draft(control, data) as draft, failing_together(self._members):
            self._read(0, draft)

    def wait(self, control: Vector, output: StateData = None) -> Entry:
        """Keep a control, with the simulator's ``output`` if there is one and it can be kept."""
        has_output = output is not None
        with self._draft(control, RunData([])) as draft:
            try:
                if has_output:
                    self._on_root((draft / "output").mkdir)
                    save_output(draft / "output", output, self._known)
            except Exception:  # it may still be read, and then its state is saved
                has_output = False
                self._on_root(lambda: shutil.rmtree(draft / "output", ignore_errors=True))
            number, path = self._commit(draft, "waiting", None)
        return Entry(number, path, control, RunData([]), has_output)

    def output(self, entry: Entry) -> StateData:
        with failing_together(self._members):
            return load_output(entry.path / "output", self._known)

    def save(self, control: Vector, data: RunData, earlier: Entry | None = None) -> int:
        """Add a finished run in place of the ``earlier`` entry, and return its number."""
        is_correction = earlier is not None and earlier.path.name.startswith("run")
        with self._draft(control, data) as draft:
            number, path = self._commit(draft, "run", earlier.number if earlier else None)
        if earlier is None:
            return number
        with failing_together(self._members):
            if earlier.has_output:
                self._on_root(lambda: (earlier.path / "output").rename(path / "output"))
            self.discard(earlier)
            # Only now is the number free. A kill before this leaves the run under its new one.
            if is_correction:
                self._on_root(lambda: path.rename(earlier.path))
        return earlier.number if is_correction else number

    def cancel(self, entry: Entry) -> None:
        with failing_together(self._members):
            self._on_root(lambda: entry.path.rename(self.path / f"cancelled-{entry.number:04d}"))

    def control_names(self) -> list[str | None]:
        """As the script that first wrote to this folder had them. Empty if it had none."""
        path = self.path / NAMES
        return self._on_root(lambda: json.loads(path.read_bytes()) if path.exists() else [])

    def discard(self, entry: Entry) -> None:
        # It loses its name first, so that no one sees a part of it.
        hidden = entry.path.with_name(f".{uuid.uuid4().hex}")
        self._on_root(lambda: shutil.rmtree(entry.path.rename(hidden)))

    def _names_now(self, contents: Contents) -> dict[str, str]:
        """A loop in format 1 kept no state for the readings that the control does not reach."""
        is_fixed = [flag for readings in self._shape.readings for flag in readings.is_fixed]
        fields = enumerate(self._shape.layout.fields)
        reached = [f"state_{index}" for index, field in fields if not is_fixed[field.entry]]
        names = {f"state_{index}": name for index, name in enumerate(reached)}
        stored = {name for name in contents.functions if name.startswith("state")}
        return names if contents.version == 1 and stored <= set(names) else {}

    def _read(self, number: int, path: Path) -> Entry:
        restore = Restorer()
        contents = read_functions(path, self._comm)
        renamed = self._names_now(contents)
        extras = self._on_root(lambda: Extras(path))
        kinds = {name: f"state_{field}" for name, field in extras.fields.items()}
        found = {}
        for name in [*contents.functions, *kinds]:
            stored = contents.functions.get(name)
            name = renamed.get(name, name)
            try:
                if kinds.get(name, name) not in self._spaces:
                    raise Mismatch("is no field of this problem")
                if stored and name not in found:
                    found[name] = restore(self._spaces[kinds.get(name, name)], stored)
            except Mismatch as mismatch:
                raise HDSAError(
                    f"The runs in {self.path} belong to another problem: {name} {mismatch}. Give "
                    "each mesh and each set of spaces a folder of its own."
                ) from None

        def parts(kind: str) -> StateVectors:
            return [found.get(f"{kind}_{i}") for i in range(len(self._layouts[kind].fields))]

        def whole(kind: str) -> Vector | None:
            present = [part for part in parts(kind) if part is not None]
            return np.concatenate(present) if len(present) == len(parts(kind)) else None

        control = whole("control")
        if control is None:
            raise HDSAError(f"{path} lacks a control of this problem. Use another folder.")
        data = RunData(parts("state"), contents.objective, whole("gradient"), contents.limits)
        data = extras.added_to(data, found)
        if path.name.startswith("run") and not (data.has_state or data.is_partial or data.failure):
            is_empty = data.objective is None  # formats 1 and 2 took None for a state
            data = replace(
                data, is_partial=not is_empty, failure="it has no state" * is_empty or None
            )
        return Entry(number, path, control, data, self._on_root((path / "output").is_dir))
