"""The Functions in one of Firedrake's checkpoint files."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import ufl
from mpi4py import MPI

from .source import Source, StoredField


class CheckpointEntry(NamedTuple):
    mesh: str
    element: ufl.AbstractFiniteElement
    nodal_name: str  # of its point values, which load on a mesh with no cell orientations too


def checkpoint_contents(
    file: fd.CheckpointFile,
) -> tuple[dict[str, CheckpointEntry], dict[str, list[str]]]:
    """The unmixed Functions in a file, and the names of those that make each mixed one."""
    entries = {}
    mixed = {}
    prefix = "firedrake_embedded_"
    for mesh, topology in file._get_mesh_name_topology_name_map().items():
        spaces = file._get_function_name_function_space_name_map(topology, mesh)
        for name, space in spaces.items():
            if not name.startswith(prefix) and name != f"{mesh}_coordinates":
                path = file._path_to_function_space(topology, mesh, space)
                element = file._load_ufl_element(path, "firedrake_ufl_element")
                nodal = prefix + name if prefix + name in spaces else name
                entries[name] = CheckpointEntry(mesh, element, nodal)
        for name, space in file._get_mixed_function_name_mixed_function_space_name_map(
            mesh
        ).items():
            parts = file.h5pyfile[file._path_to_mixed_function(mesh, space, name)]
            mixed[name] = [parts[str(i)].attrs["firedrake_function"] for i in range(len(parts))]
    return entries, mixed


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
                [""] * fd.FunctionSpace(meshes[function.mesh], function.element).value_size,
                partial(load, name, step),
            )
            for name, function in stored.items()
            if not steps[name] or times[step] in steps[name]
        }

    return Source(str(path), times, fields, mixed)
