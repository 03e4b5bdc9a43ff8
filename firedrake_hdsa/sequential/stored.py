"""Named Functions in one directory, in Firedrake's checkpoint format, and their way back.

There is one file ``part-K.h5`` for each mesh, since meshes often share a name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from ..errors import HDSAError
from ..fields.evaluation import Evaluator, on_same_mesh, with_point_values
from ..fields.internals import is_point_cloud
from ..fields.linalg import MASS_PARAMETERS, Inverse, Matrix
from ..fields.nodes import cell_centres, coordinates, extent_of, interior_space
from ..fields.vectors import Space, Vector, anywhere, is_real, read, write
from ..runs.door import files

FORMAT = 3
_VERSION = "firedrake_hdsa_format"
_OBJECTIVE = "firedrake_hdsa_objective"
_LIMITS = "firedrake_hdsa_limits"  # NaN is one that was not measured


@dataclass(frozen=True)
class Stored:
    """``data`` is a Function on the file's mesh, points with values, or an R space's values."""

    data: fd.Function | tuple[np.ndarray, np.ndarray] | np.ndarray
    unknowns: int
    element: str | None  # if it is not the Function's


def _label(space: Space) -> str:
    return f"{space.ufl_element().family()} {space.ufl_element().degree()} {space.value_shape}"


class Contents(NamedTuple):
    functions: dict[str, Stored]
    objective: float | None
    limits: list[float | None] | None
    version: int


def write_functions(
    folder: Path,
    functions: Mapping[str, fd.Function],
    objective: float | None = None,
    limits: Sequence[float | None] | None = None,
) -> None:
    by_mesh: dict[fd.MeshGeometry, list[str]] = {}
    for name, function in functions.items():
        by_mesh.setdefault(function.function_space().mesh(), []).append(name)
    for part, (mesh, names) in enumerate(by_mesh.items()):
        with fd.CheckpointFile(str(folder / f"part-{part}.h5"), "w", comm=mesh.comm) as file:
            file.set_attr("/", _VERSION, FORMAT)
            if objective is not None:
                file.set_attr("/", _OBJECTIVE, objective)
            if limits:
                file.set_attr("/", _LIMITS, np.array(limits, dtype=float))
            for name in names:
                _write_function(file, name, functions[name])


def _write_function(file: fd.CheckpointFile, name: str, function: fd.Function) -> None:
    space = function.function_space()
    group = f"/firedrake_hdsa/{name}"
    mesh = space.mesh()
    file.require_group(group)
    file.set_attr(group, "unknowns", space.dim())
    # CheckpointFile takes neither R spaces nor point clouds, and loses a manifold's orientations.
    if is_real(space):
        file.set_attr(group, "values", function.dat.data_ro)
    elif is_point_cloud(mesh):
        for key, array in zip(("points", "values"), files().gather_points(function)):
            dataset = file.h5pyfile[group].create_dataset(key, array.shape, float)
            if space.comm.rank == 0:
                dataset[...] = array
    else:
        file.set_attr(group, "mesh", mesh.name)
        if mesh.topological_dimension < mesh.geometric_dimension:
            file.set_attr(group, "element", _label(space))
            function = with_point_values(function)
        file.save_function(function, name=name)


def _version(path: Path) -> int | None:
    # PETSc does not recover from opening a damaged file, so look first. A finished file never
    # changes, so it needs no lock, which a network file system may refuse.
    try:
        with h5py.File(path, "r", locking=False) as file:
            return int(file.attrs[_VERSION])
    except (OSError, KeyError):
        return None


def read_functions(folder: Path, comm: MPI.Comm) -> Contents:
    parts = [] if comm.rank else [(p, _version(p)) for p in sorted(folder.glob("part-*.h5"))]
    found = {}
    objective = None
    limits = None
    version = FORMAT
    for path, version in comm.bcast(parts):
        if version is None:
            raise HDSAError(f"{path} cannot be read. Restore it, or move {folder} away.")
        if not 1 <= version <= FORMAT:
            raise HDSAError(
                f"{path} has format {version}, but this release reads up to {FORMAT}. "
                "Upgrade firedrake-hdsa."
            )
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            mesh = None
            if file.has_attr("/", _OBJECTIVE):
                objective = float(file.get_attr("/", _OBJECTIVE))
            if file.has_attr("/", _LIMITS):
                limits = [None if np.isnan(x) else float(x) for x in file.get_attr("/", _LIMITS)]
            # The file cannot be closed while one of its groups is held.
            for name in list(file.h5pyfile["/firedrake_hdsa"]):
                group = f"/firedrake_hdsa/{name}"
                attributes = dict(file.h5pyfile[group].attrs)
                if "mesh" in attributes:
                    mesh = mesh or file.load_mesh(attributes["mesh"])
                    data = file.load_function(mesh, name)
                elif "values" in attributes:
                    data = attributes["values"]
                else:
                    data = tuple(file.h5pyfile[group][key][...] for key in ("points", "values"))
                found[name] = Stored(data, attributes["unknowns"], attributes.get("element"))
    return Contents(found, objective, limits, version)


class Restorer:
    """From what was stored to the unknowns of the same space, however its mesh is partitioned.

    It raises `Mismatch` for another mesh or another space.
    """

    def __init__(self) -> None:
        self._evaluators: dict[tuple[fd.MeshGeometry, Space], Evaluator] = {}

    def __call__(self, space: Space, stored: Stored) -> Vector:
        data = stored.data
        if stored.unknowns != space.dim():
            raise Mismatch(f"has {stored.unknowns} unknowns there, and {space.dim()} here")
        if is_real(space) and isinstance(data, np.ndarray):
            return read(fd.Function(space, val=data))
        if is_point_cloud(space.mesh()) and isinstance(data, tuple):
            values = files().at_same_points(space, *data)
            if values is None:
                raise Mismatch("is at other points")
            return values.ravel()
        if not isinstance(data, fd.Function):
            raise Mismatch("is in another kind of space")
        label = stored.element or _label(data.function_space())
        if label != _label(space):
            raise Mismatch(f"has the element {label} there, and {_label(space)} here")
        if _is_numbered_alike(data.function_space(), space):
            return read(data)
        # No interior node is on a facet, so each has one cell, even beside a slit.
        centres = cell_centres(space.mesh())
        theirs = self._at_nodes(
            cell_centres(data.function_space().mesh()), centres.function_space()
        )
        if anywhere(
            space.comm, ~(abs(theirs - read(centres)) <= 1e-9 * extent_of(space.mesh()).max())
        ):
            raise Mismatch("is on another mesh")
        interior = interior_space(space)
        return _unknowns(write(fd.Function(interior), self._at_nodes(data, interior)), space)

    def _at_nodes(self, source: fd.Function, space: Space) -> Vector:
        key = source.function_space().mesh(), space
        if key[0].geometric_dimension != space.mesh().geometric_dimension:
            raise Mismatch("is on another mesh")
        if key not in self._evaluators:
            self._evaluators[key] = Evaluator(key[0], coordinates(space))
        return self._evaluators[key](source).ravel()


class Mismatch(Exception):
    """The rest of a sentence about a field."""


def _is_numbered_alike(first: Space, second: Space) -> bool:
    def arrays(space: Space) -> list[np.ndarray]:
        x = space.mesh().coordinates
        return [space.cell_node_list, x.function_space().cell_node_list, x.dat.data_ro]

    same = (
        first.ufl_element() == second.ufl_element() and second.ufl_element().mapping() == "identity"
    )
    return not anywhere(
        first.comm, not (same and all(map(np.array_equal, arrays(first), arrays(second))))
    )


def _unknowns(values: fd.Function, space: Space) -> Vector:
    """Of the Function with these point values. On curved cells, a mapped one is no polynomial."""
    if space.ufl_element().mapping() == "identity":
        return on_same_mesh(values, space)
    evaluation = fd.assemble(fd.interpolate(fd.TrialFunction(space), values.function_space()))
    matrix = Matrix(evaluation.petscmat)
    normal = matrix.mat.transposeMatMult(matrix.mat)
    inverse = Inverse(normal, {**MASS_PARAMETERS, "ksp_rtol": 1e-15}, "hdsa_mass_")
    return inverse(matrix.transpose(read(values)))
