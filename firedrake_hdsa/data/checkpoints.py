"""The Functions in one of Firedrake's checkpoint files."""

from functools import partial
from pathlib import Path

import firedrake as fd
import h5py
from mpi4py import MPI

from ..fields.internals import checkpoint_contents
from .source import Source, StoredField


def is_checkpoint(path: Path) -> bool:
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with h5py.File(path, "r") as file:
        return "topologies" in file


def checkpoint_source(path: Path, comm: MPI.Comm) -> Source:
    """The times are those saved as ``timestepping_info={"time": t}``, or else the indices."""
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        stored, mixed = checkpoint_contents(file)
        meshes = {mesh: file.load_mesh(mesh) for mesh in sorted({f.mesh for f in stored.values()})}
        steps: dict[str, dict[float, int]] = {}
        for name, function in stored.items():
            history = file.get_timestepping_history(meshes[function.mesh], name)
            indices = list(map(int, history.get("index", [])))
            steps[name] = dict(zip(map(float, history.get("time", indices)), indices))
    times = sorted({time for known in steps.values() for time in known})

    def load(name: str, step: int) -> fd.Function:
        index = steps[name][times[step]] if steps[name] else None
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            return file.load_function(meshes[stored[name].mesh], stored[name].nodal_name, index)

    def fields(step: int) -> dict[str, StoredField]:
        return {
            name: StoredField(
                fd.FunctionSpace(meshes[function.mesh], function.element).value_size,
                partial(load, name, step),
            )
            for name, function in stored.items()
            if not steps[name] or times[step] in steps[name]
        }

    return Source(str(path), times, fields, mixed)
