"""Runs on disk, in Firedrake's checkpoint format.

A run is the folder ``run-NNNN``, with one file ``part-K.h5`` for each mesh, since meshes often
share a name. The folder is written under another name and then renamed: it is whole or absent.
"""

import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from ..data.states import StateVectors
from ..data.transfer import gather_points, read_field
from ..errors import HDSAError
from ..fields.ensemble import failing_together
from ..fields.internals import is_point_cloud
from ..fields.layout import Layout
from ..fields.vectors import Vector, is_real, read, write

FORMAT = 1
_VERSION = "firedrake_hdsa_format"

Saved = tuple[Vector, StateVectors]  # a control, and each field of the state
Result = TypeVar("Result")


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class RunFolder:
    """The runs of one problem, under ``path``. Each member of an ensemble has a folder there."""

    def __init__(
        self, path: str | os.PathLike[str], controls: Layout, states: Layout, members: MPI.Comm
    ) -> None:
        self.path, self._controls, self._comm = Path(path), controls, controls.comm
        self._members = members
        if members.size > 1:
            self.path /= f"member-{members.rank}-of-{members.size}"
        self._spaces = {
            f"{kind}_{index}": field.space
            for kind, layout in (("control", controls), ("state", states))
            for index, field in enumerate(layout.fields)
        }
        self._draft = self.path / "unfinished"

    def _on_root(self, action: Callable[[], Result]) -> Result:
        result = error = None
        if self._comm.rank == 0:
            try:
                result = action()
            except OSError as failure:
                error = str(failure)
        shared, error = self._comm.bcast((result, error))
        if error:
            raise HDSAError(f"Cannot keep runs in {self.path} ({error}). Give a writable folder.")
        return shared

    def _runs(self) -> list[dict[int, str]]:
        """For each member, the names of its runs by their numbers."""
        with failing_together(self._members):
            names = self._on_root(lambda: [path.name for path in self.path.glob("run-*")])
        return self._members.allgather({int(n[4:]): n for n in names if n[4:].isdecimal()})

    def test_round_trip(self, run: Saved) -> None:
        """Fail now, and not after hours of simulation, if a run cannot be saved and loaded."""
        with failing_together(self._members):
            self._write(run)
            self._read(self._draft)
            self._on_root(lambda: shutil.rmtree(self._draft))

    def save(self, run: Saved) -> None:
        number = max((number + 1 for runs in self._runs() for number in runs), default=0)

        def commit() -> None:
            for path in [*self._draft.iterdir(), self._draft]:
                _flush(path)
            self._draft.rename(self.path / f"run-{number:04d}")
            _flush(self.path)

        with failing_together(self._members):
            self._write(run)
            self._on_root(commit)

    def load(self) -> list[Saved]:
        """The runs that every member has."""
        runs = self._runs()
        own = runs[self._members.rank]
        with failing_together(self._members):
            return [self._read(self.path / own[n]) for n in sorted(set(own).intersection(*runs))]

    def _write(self, run: Saved) -> None:
        self._on_root(lambda: shutil.rmtree(self._draft, ignore_errors=True))
        self._on_root(lambda: self._draft.mkdir(parents=True))
        vectors = [run[0][field.span] for field in self._controls.fields] + run[1]
        by_mesh: dict[fd.MeshGeometry, list[fd.Function]] = {}
        for (name, space), vector in zip(self._spaces.items(), vectors):
            if vector is not None:
                function = write(fd.Function(space, name=name), vector)
                by_mesh.setdefault(space.mesh(), []).append(function)
        for part, functions in enumerate(by_mesh.values()):
            with fd.CheckpointFile(
                str(self._draft / f"part-{part}.h5"), "w", comm=self._comm
            ) as file:
                file.set_attr("/", _VERSION, FORMAT)
                for function in functions:
                    self._write_field(file, function)

    def _write_field(self, file: fd.CheckpointFile, function: fd.Function) -> None:
        space, group = function.function_space(), f"/firedrake_hdsa/{function.name()}"
        file.require_group(group)
        file.set_attr(group, "unknowns", space.dim())
        # CheckpointFile takes neither R spaces nor point clouds.
        if is_real(space):
            file.set_attr(group, "values", function.dat.data_ro)
        elif is_point_cloud(space.mesh()):
            for name, array in zip(("points", "values"), gather_points(function)):
                dataset = file.h5pyfile[group].create_dataset(name, array.shape, float)
                if self._comm.rank == 0:
                    dataset[...] = array
        else:
            file.set_attr(group, "mesh", space.mesh().name)
            file.save_function(function)

    def _version(self, path: Path) -> int | None:
        # PETSc does not recover from opening a damaged file, so look first.
        try:
            with h5py.File(path, "r") as file:
                return int(file.attrs[_VERSION])
        except (OSError, KeyError):
            return None

    def _read(self, folder: Path) -> Saved:
        found: dict[str, Vector] = {}
        parts = self._on_root(
            lambda: {p: self._version(p) for p in sorted(folder.glob("part-*.h5"))}
        )
        for path, version in parts.items():
            if version is None:
                raise HDSAError(f"{path} cannot be read. Restore it, or move {folder} away.")
            if version != FORMAT:
                raise HDSAError(
                    f"{path} has format {version}, but this release reads format {FORMAT}. "
                    "Upgrade firedrake-hdsa."
                )
            with fd.CheckpointFile(str(path), "r", comm=self._comm) as file:
                meshes: dict[str, fd.MeshGeometry] = {}
                for name in file.h5pyfile["/firedrake_hdsa"]:
                    found[name] = self._read_field(file, name, meshes)
        controls = [name for name in self._spaces if name.startswith("control")]
        if not set(controls) <= set(found):
            raise HDSAError(f"{folder} lacks a control of this problem. Use another folder.")
        states = [found.get(name) for name in self._spaces if name not in controls]
        return np.concatenate([found[name] for name in controls]), states

    def _read_field(
        self, file: fd.CheckpointFile, name: str, meshes: dict[str, fd.MeshGeometry]
    ) -> Vector:
        space, group = self._spaces.get(name), f"/firedrake_hdsa/{name}"
        if space is None or file.get_attr(group, "unknowns") != space.dim():
            raise HDSAError(
                f"The runs in {self.path} belong to another problem: {name} does not match. "
                "Give each problem a folder of its own."
            )
        if is_real(space):
            return read(fd.Function(space, val=file.get_attr(group, "values")))
        if is_point_cloud(space.mesh()):
            datasets = file.h5pyfile[group]
            return read_field(space, (datasets["points"][...], datasets["values"][...]))
        mesh = file.get_attr(group, "mesh")
        if mesh not in meshes:
            meshes[mesh] = file.load_mesh(mesh)
        return read_field(space, file.load_function(meshes[mesh], name))
