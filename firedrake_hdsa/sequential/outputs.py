"""What the simulator returned, kept on disk as it came, so that it can be read again."""

import glob
import hashlib
import io
import os
import pickle
import re
import shutil
from pathlib import Path

import firedrake as fd
import numpy as np

from ..errors import HDSAError
from ..fields.data import StateData
from ..fields.layout import Layout
from ..fields.matrices import Geometry
from ..fields.vectors import read, space_key, write
from ..runs.result import l2_representer
from ..support.ensemble import failing_together
from .stored import Restorer, Stored, read_functions, write_functions

# These only name other files, so a copy would not be whole.
INDEX_SUFFIXES = (
    *(".pvd", ".series", ".vtm", ".vtmb", ".xdmf", ".xmf", ".foam", ".OpenFOAM", ".case"),
    *(".pvtu", ".pvti", ".pvtr", ".pvtp", ".pvts"),
)


def _stamp(path: Path) -> int:
    """The time of the last change. A case's folder changes with what it holds."""
    path = path.parent if path.suffix in (".foam", ".OpenFOAM") else path
    return max(p.stat().st_mtime_ns for p in ([*path.glob("[0-9p]*/*")] or [path]))


def _companions(path: Path) -> set[Path]:
    """The files that its head names, and those with its stem but another suffix."""
    with path.open("rb") as file:
        named = re.findall(r"[\w./-]+\.\w+", file.read(2**16).decode("ascii", "replace"))
    stem = glob.escape(path.name.partition(".")[0])
    found = {other for other in path.parent.glob(f"{stem}.*") if other.suffix != path.suffix}
    found |= {path.parent / name for name in named if not (".." in name or name.startswith("/"))}
    return set(filter(os.path.isfile, found))


class _Pickler(pickle.Pickler):
    """Sets Functions and files aside, to be saved beside the pickle."""

    def __init__(self, stream: io.BytesIO, layout: Layout) -> None:
        super().__init__(stream)
        self._layout = layout
        self._spaces = [space_key(field.space) for field in layout.fields]
        self.functions: dict[str, fd.Function] = {}
        self.files: dict[Path, Path] = {}

    def persistent_id(self, item: StateData) -> tuple | None:
        if type(item).__module__ in ("xarray.core.dataarray", "xarray.core.dataset"):
            item.load()  # or the pickle would only name its file
        if isinstance(item, fd.Cofunction):
            representer = l2_representer(item, self._layout.at_rest)
            return "cofunction", list(map(self._field, representer.subfunctions))
        if isinstance(item, fd.Function):
            return "function", list(map(self._field, item.subfunctions))
        is_path = isinstance(item, (str, os.PathLike))
        is_case = (
            os.path.isdir(item if isinstance(item, os.PathLike) else f"{item}/system")
            if is_path
            else False
        )
        if not (is_case or (is_path and os.path.isfile(item))):
            return None
        path = Path(item).absolute()
        is_text = isinstance(item, str)
        if path.is_dir() or path.suffix in INDEX_SUFFIXES:
            return "index", is_text, os.fspath(path), _stamp(path)
        if not path.suffix:  # a name, that a file happens to have
            return None
        folder = Path(f"files-{len(self.files)}")
        for member in {path, *_companions(path)}:
            self.files[folder / member.relative_to(path.parent)] = member
        return "file", is_text, os.fspath(folder / path.name)

    def _field(self, function: fd.Function) -> tuple[str, int | None]:
        """Its name in the checkpoint, and the field of the layout whose space it has, if any."""
        (field,) = Layout(function.function_space()).fields
        key = space_key(function.function_space())
        name = f"output_{len(self.functions)}"
        # Only the problem's own spaces are restored by their unknowns. Any other keeps its shape.
        is_own = key in self._spaces
        space = self._layout.resting(field.space) if is_own else field.space
        self.functions[name] = write(fd.Function(space), read(function))
        return name, self._spaces.index(key) if is_own else None


def save_output(folder: Path, output: StateData, layout: Layout) -> None:
    """Into an existing folder. Ranks whose output is not rank 0's keep a pickle of their own."""
    comm = layout.comm
    stream = io.BytesIO()
    pickler = _Pickler(stream, layout)
    with failing_together(comm, "rank {}"):
        pickler.dump(output)
    digests = comm.allgather((len(pickler.functions), hashlib.sha256(stream.getvalue()).digest()))
    if all(count == len(pickler.functions) for count, _ in digests):
        write_functions(folder, pickler.functions)
    with failing_together(comm, "rank {}"):
        if comm.rank == 0 or digests[comm.rank] != digests[0]:
            (folder / f"rank-{comm.rank}.pickle").write_bytes(stream.getvalue())
        for name, path in pickler.files.items() if comm.rank == 0 else ():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, folder / name)


class _Unpickler(pickle.Unpickler):
    def __init__(self, folder: Path, layout: Layout) -> None:
        super().__init__(io.BytesIO((folder / "rank-0.pickle").read_bytes()))
        self._folder = folder
        self._layout = layout
        self._restore = Restorer()
        self._stored: dict[str, Stored] = read_functions(folder, layout.comm).functions

    def persistent_load(self, key: tuple) -> StateData:
        if key[0] == "function":
            return _joined([self._field(*field) for field in key[1]])
        if key[0] == "cofunction":
            representer = self.persistent_load(("function", key[1]))
            layout = Layout(representer.function_space(), self._layout.at_rest)
            return layout.functions(Geometry(layout).mass(read(representer)), dual=True)
        path = self._folder / key[2]
        if key[0] == "index" and not (path.exists() and _stamp(path) == key[3]):
            raise Overwritten(f"{path} has changed since this run, so it may be another run's.")
        return os.fspath(path) if key[1] else path

    def _field(self, name: str, index: int | None) -> StateData:
        if index is None:
            return self._stored[name].data
        space = self._layout.fields[index].space
        return write(
            fd.Function(space), self._restore(self._layout.resting(space), self._stored[name])
        )


class Overwritten(HDSAError):
    """An output that was only named is no longer there."""


def _joined(fields: list[StateData]) -> StateData:
    if len(fields) == 1 or not all(isinstance(field, fd.Function) for field in fields):
        return fields[0] if len(fields) == 1 else fields
    mixed = fd.Function(fd.MixedFunctionSpace([field.function_space() for field in fields]))
    return write(mixed, np.concatenate(list(map(read, fields))))


def load_output(folder: Path, layout: Layout) -> StateData:
    with failing_together(layout.comm, "rank {}"):
        return _Unpickler(folder, layout).load()
